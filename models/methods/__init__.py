"""The reconstruction methods, one to a file. `models.table` lists them."""
