import pytest

from bvfs.catalog.invariants import contradictions
from bvfs.catalog.rows import Rows
from bvfs.model.ids import ROOT
from bvfs.model.records import EMPTY
from bvfs_server.db.writing import writing
from bvfs_server.services.files.edits import apply
from tests.server.clients import new_file, new_folder
from tests.servers import new_tenant

FOLDERS = 600
_ROWS_READ = "SELECT sum(seq_tup_read + idx_tup_fetch) FROM pg_stat_xact_user_tables"


@pytest.mark.parametrize("is_flat", [True, False])
def test_checking_reads_each_row_only_a_few_times(own_server, is_flat):
    made = [new_folder(b"%d" % number) for number in range(FOLDERS)]
    made += [new_file(b"file" + it.name, EMPTY, ROOT if is_flat else it.node) for it in made]
    with new_tenant(own_server) as first, new_tenant(own_server) as second:
        for tenant in first, second:  # The planner's statistics know only the first.
            with writing(own_server.pool, tenant.id) as tx:
                apply(tx, tenant.caller, made)
            with tenant.session() as session:
                [(before,)] = session.query(_ROWS_READ)
                assert list(contradictions(Rows(session))) == []
                assert session.query(_ROWS_READ)[0][0] - before < 100 * len(made)
