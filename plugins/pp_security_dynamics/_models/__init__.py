"""The machines, the network and the devices, prepared for runs."""
