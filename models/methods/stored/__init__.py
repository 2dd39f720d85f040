"""The two designs of `newton_cnn` that stored models have, the shipped one among them. No new run begins with them."""
