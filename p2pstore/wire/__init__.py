"""What peers, clients and member processes say to each other, and how they prove who they are."""
