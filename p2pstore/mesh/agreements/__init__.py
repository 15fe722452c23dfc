"""Makes, keeps and ends the agreements that say who folds whose pieces.

Each side stores its own half of an agreement, which goes through these states:

| State    | Stored as       | Means                                   | Moved on by  |
|----------|-----------------|-----------------------------------------|--------------|
| Proposed | `takes` is None | Columns are reserved; nothing is folded | `Negotiator` |
| Open     | `takes` is set  | Every piece should be folded            | `Reviewer`   |
| Closing  | `closing`       | No more folds; the rest are unfolded    | `Reviewer`   |

An open or closing agreement is *sealed*. The rules:

- A side stores a change before it tells the other, so a lost message is mended by asking again.
- Decisions are made one at a time, inside `Agreements.deciding`.
- An agreement is removed, and its columns are free, only when nothing can be folded under it.

| Module       | Job                                                            |
|--------------|----------------------------------------------------------------|
| `seeker`     | Chooses which peers to link to                                 |
| `negotiator` | Proposes agreements, and answers proposals                     |
| `berthing`   | Claims the berth from which a new agreement's columns follow   |
| `terms`      | Chooses columns, block sizes and candidates. Pure functions    |
| `choice`     | Chooses a new pool's code, if nobody did. Pure functions       |
| `releases`   | Keeps lean codes from peers that do not understand them        |
| `reviewer`   | Ends agreements, and mends those on which the two sides differ |
| `book`       | `Agreements`, which keeps the ledger durably                   |
| `ledger`     | The stored value, and what follows from it. Pure functions     |
"""
