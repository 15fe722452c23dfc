"""Changes who is in the network, and who cooperates with whom.

Agreements say what each cluster's parity should contain, and departures say who keeps each
namespace. The layers below work in the background until the stored data matches both. So this
package mostly checks that a change is safe, stores the new fact, and reports the progress.

| Change | Module | Its durable step |
|---|---|---|
| Join, link, unlink | `join`, `link` | An agreement is stored, or marked as closing |
| Add or withdraw a cycle | `levels` | The same, at each peer of the cycle |
| Leave | `leave` | The peer stores a departure that names its heir |
| Evict | `evict` | Another peer stores a final departure for it |
| Split | `split` | The peer stores what the two halves' homes will hold |
| Restore | `restore` | A new home is written, with a higher incarnation |

A leave and an eviction both use `dependents`, which asks whether any object needs the departing
cluster, and `election`, which makes sure that it gets only one heir. `give_up` lists what cannot be
decoded, and gives it up.

The rules:

- A change that fails before its durable step is called off. After that step it goes on through any
  crash, because its phase follows from what is stored.
- A change is refused if it would make an object unreadable, unless the operator gives that up.
- Only an operator evicts a peer or gives up data. No length of silence does either.
"""
