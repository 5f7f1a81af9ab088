"""streamcit's test inside the causal discovery packages pgmpy and causal-learn."""

from streamcit.adapters.causal_learn import register_causallearn
from streamcit.adapters.pgmpy import PgmpyTest

__all__ = ["PgmpyTest", "register_causallearn"]
