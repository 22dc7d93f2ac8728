"""`pipeline scope`: `feed` receives samples, `history` stores them and `window` draws them."""
