"""What acts after Newton's method has converged: tap changers, banks and phase shifters, in one loop."""
