"""One shape a file: each turns a search into simpler ones, by the contract in `contract.py`."""
