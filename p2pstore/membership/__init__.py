"""Changes to who is in the network, each in a module that names its phases."""
