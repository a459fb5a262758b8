"""Saved proofs and their checker, which shares only `core`'s arrays with the search."""
