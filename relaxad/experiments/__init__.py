"""The demo and the paper's studies. Their interface is the `relaxad` command."""
