"""A member that is another process, which serves one folder over TLS.

The peer sees it through the same `Place` and `Member` protocols as a local folder. The difference
is that a request which the peer has given up may still arrive and be carried out, after a later
change of the same row. Sessions prevent that:

- Every request that touches shards names a session, and is refused unless that is the current one.
- A peer that cannot tell how a call ended forgets its session, and attaches again.
- The process then begins a new session, and answers only once all earlier requests have ended.
- Each new session counts as a visit, so the member is scanned for what it has missed.

| Module     | Job                                                           |
|------------|---------------------------------------------------------------|
| `client`   | The peer's side: `RemotePlace` and `RemoteMember`             |
| `service`  | The process's side, which carries requests out on its folder  |
| `messages` | The requests and replies, as specified in protocol/members.md |
"""
