"""Any number of disks of any sizes, which between them hold every slot of every row.

Rows are dealt in turn to a fixed number of bands, so all bands grow alike, and a disk fills in
proportion to the seats that it has. The *layout* gives each seat a disk. It is kept in the home and
on every disk, and the highest version holds.

The rules:

- A seat is on exactly one disk. It moves by being copied whole, and then by a new layout.
- A disk is trusted with a seat only if its own copy of the layout says that it has it all.
  Otherwise the seat is filling. So no backup or lost write makes an empty folder pass for proof.
- Files outside their seat are *unseated*. None is garbage until its row has been looked at.

| Module      | Job                                                             |
|-------------|-----------------------------------------------------------------|
| `moving`    | Copies bands to other disks while their rows go on changing     |
| `draft`     | The seats of the next code, while a change of code fills them   |
| `report`    | Says how the disks are doing                                    |
| `pool`      | The `Roster`: finds the disks, and stores and spreads layouts   |
| `drive`     | One disk that is there                                          |
| `gate`      | Keeps count of the rows in use, and holds bands still           |
| `placement` | Decides which disk gets which seat. Pure functions              |
| `layout`    | The stored value                                                |

protocol/pools.md specifies the files.
"""
