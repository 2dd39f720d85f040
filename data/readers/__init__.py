"""One reader per outside format. `data.inputs.open_input` chooses among them."""
