"""What peers, clients and member processes say to each other, and how they prove who they are.

Every exchange is a call: one typed request, one reply or error, and perhaps a raw payload with
either. A request is checked against its type once, when it arrives. This package carries calls and
gives them no meaning: the handlers are in the layers above. protocol/wire.md is the specification.

| Module | Job |
|---|---|
| `request` | What every request has: a method name, a reply type and a deadline |
| `messages` | The requests and replies |
| `transport` | Frames, connections, and the calling and answering sides |
| `identity` | The keys and certificates that come from the network secret |
| `capabilities` | What a daemon understands beyond the first release |
"""
