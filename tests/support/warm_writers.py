"""Imported by the fork server of `writers`."""

from tests.support.writers import warm_up

warm_up()
