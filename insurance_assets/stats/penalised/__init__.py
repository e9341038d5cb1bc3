"""The elastic net, and inference given what it selected."""
