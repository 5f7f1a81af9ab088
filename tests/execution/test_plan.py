import numpy as np
import pyarrow as pa

from streamcit.config.question import Question
from streamcit.config.settings import Settings
from streamcit.execution.inputs import engine_for, opened
from streamcit.execution.plan import ScanPlan
from streamcit.execution.quantiles import with_edges
from streamcit.sources.columns.transforms.registry import parse_bin
from streamcit.sources.columns.variables import Variable
from streamcit.sources.notes import Notes
from tests.support.logs import put


def test_two_variables_come_from_one_column(tmp_path):
    path = put(tmp_path / "log.parquet", pa.table({"age": np.arange(100)}))
    variables = {
        "half": Variable("half", ("age",), parse_bin(2)),
        "adult": Variable("adult", ("age",), parse_bin("18,")),
    }
    settings = Settings.parse({})
    plan = ScanPlan.of([Question("half", "adult", ())], settings, variables)
    with (
        opened(path, plan.reading, Notes()) as pieces,
        engine_for(settings.resources, pieces, Notes()) as engine,
    ):
        _, (counted,) = engine.count(pieces, with_edges(plan, pieces, engine))
    assert [side.rows.tolist() for side in counted.levels] == [[50, 50], [18, 82]]
