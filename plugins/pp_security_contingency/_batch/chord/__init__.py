"""Eight outages solved side by side, on the factors of the intact grid."""
