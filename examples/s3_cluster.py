"""Seed a bucket with a log, and test it on a dask cluster.

Without arguments this starts its own S3 server and two workers on loopback, and needs no Docker.
With --scheduler it uses that cluster, and the bucket "logs" that the AWS_* variables lead to.
"""

import argparse
import contextlib
import os
import uuid

from distributed import Client, LocalCluster
from local_s3 import BUCKET, local_s3, s3_environment, wait_for_bucket

import streamcit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scheduler", help="the address of a running dask scheduler")
    scheduler = parser.parse_args().scheduler
    with contextlib.ExitStack() as stack:
        if scheduler is None:
            os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
            os.environ.update(s3_environment(stack.enter_context(local_s3())))
            shape = {"n_workers": 2, "threads_per_worker": 1}
            scheduler = stack.enter_context(
                LocalCluster(**shape, host="127.0.0.1", dashboard_address="127.0.0.1:0")
            )
        client = stack.enter_context(Client(scheduler, timeout=60))
        client.wait_for_workers(1, timeout=60)
        wait_for_bucket()

        url = f"s3://{BUCKET}/example-{uuid.uuid4().hex[:8]}"
        truth = streamcit.simulate(url, "flip", rows=2_000_000, strata=200_000, effect=0.1, files=8)
        print(f"Wrote {truth['rows']:,} rows to {url}. X and Y are dependent by construction.\n")
        print(streamcit.ci_test(url, x="x", y="y", z=["z"], client=client))


if __name__ == "__main__":
    main()
