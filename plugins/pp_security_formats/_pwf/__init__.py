"""ANAREDE's `.pwf` files (CEPEL): cards of fixed-column records."""
