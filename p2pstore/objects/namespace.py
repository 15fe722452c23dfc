"""The parts that any peer needs in order to read one owner's objects, whoever keeps them."""

import sqlite3

from p2pstore.cluster.api import Cluster
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.objects.catalog.catalog import Catalog
from p2pstore.objects.catalog.leases import Leases
from p2pstore.objects.catalog.numbering import Tenure
from p2pstore.objects.format.segment import Cipher
from p2pstore.objects.read.indexer import Indexer
from p2pstore.objects.read.losses import LossAssessor
from p2pstore.objects.read.segment_reader import SegmentCache, SegmentReader
from p2pstore.runtime.seam import Runtime


class Namespace:
    """One owner's catalog, with the parts that fill it and read segments through it.

    It outlasts any change of keeper, so that an heir goes on with the catalog that it had as a
    reader.
    """

    def __init__(
        self,
        runtime: Runtime,
        directory: Directory,
        cluster: Cluster,
        cipher: Cipher,
        database: sqlite3.Connection,
        cache: SegmentCache,
    ) -> None:
        self.owner = cipher.owner
        self.cipher = cipher
        self.catalog = catalog = Catalog(database)
        self.tenure = Tenure()
        self.leases = Leases(runtime.random_bytes)
        self.segments = segments = SegmentReader(runtime, cluster.reader, catalog, cipher, cache)
        self.indexer = Indexer(cluster.inventory, directory, catalog, segments, cipher, self.tenure)
        self.assessor = LossAssessor(
            self.owner, directory, catalog, segments, self.indexer, self.tenure
        )
