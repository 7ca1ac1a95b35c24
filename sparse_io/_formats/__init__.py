"""One module per file format. `sparse_io.files` chooses among them."""
