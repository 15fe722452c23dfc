"""Moving the content of objects between a peer and files, streams or memory."""
