"""Rerun a job on a schedule, on the Prefect server at PREFECT_API_URL, so that new scans are picked up."""

import argparse
import os
import sys
from pathlib import Path

from pano_ops.flows import cluster, console, prefect_setup  # noqa: F401

from pano_ops.errors import InputError

# isort: split
from pano_ops.flows.run import run_job
from prefect.client.orchestration import get_client
from prefect.client.schemas.actions import WorkPoolCreate
from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
from prefect.deployments.runner import RunnerDeployment
from prefect.exceptions import ObjectAlreadyExists
from prefect.schedules import Cron, Interval
from prefect.settings import get_current_settings
from prefect.types.entrypoint import EntrypointType
from prefect.workers.process import ProcessWorker


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", help="the job file as the worker sees it: a path or an s3:// URL")
    when = parser.add_mutually_exclusive_group()
    when.add_argument("--every", type=float, default=900, metavar="SECONDS", help="default: 900")
    when.add_argument("--cron", help='in UTC, such as "0 2 * * *"')
    parser.add_argument("--pool", default="pano", help="the work pool, made if missing; default: pano")
    parser.add_argument("--name", default="new-scans", help="one for each job; default: new-scans")
    parser.add_argument("--scheduler", help="as for pano run")
    parser.add_argument("--workers", type=int, help="as for pano run")
    return parser.parse_args()


def deploy(given: argparse.Namespace) -> None:
    # Prefect would start a temporary server, on which no schedule fires.
    if not get_current_settings().api.url:
        raise InputError("no Prefect server is named. Set PREFECT_API_URL.")
    cluster.check(given.scheduler)
    # A worker starts each run in a folder of its own.
    job = given.job if "://" in given.job else os.path.abspath(Path(given.job).expanduser())
    try:
        deployment = RunnerDeployment.from_flow(
            run_job,
            name=given.name,
            work_pool_name=given.pool,
            parameters={"job": job, "scheduler": given.scheduler, "workers": given.workers},
            schedule=Cron(given.cron) if given.cron else Interval(given.every),
            # Runs share their outputs, and one that is dropped leaves its scans to the next.
            concurrency_limit=ConcurrencyLimitConfig(
                limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW
            ),
            # The worker imports its own pano-ops, and fetches no code.
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
    except (ValueError, OverflowError):
        raise InputError('the schedule cannot be read. Give --every 900, or --cron "0 2 * * *".') from None
    make_pool(given.pool)
    deployment.apply()


def make_pool(name: str) -> None:
    """Through the API, because `prefect work-pool create` fetches its templates from GitHub."""
    template = ProcessWorker.get_default_base_job_template()
    with get_client(sync_client=True) as client:
        if client.api_healthcheck():
            raise InputError("no Prefect server answers at PREFECT_API_URL. Start it, or check the address.")
        try:
            client.create_work_pool(WorkPoolCreate(name=name, type="process", base_job_template=template))
        except ObjectAlreadyExists:
            return


def main() -> None:
    given = arguments()
    try:
        deploy(given)
    except InputError as error:
        console.complain(f"error: {error}")
        sys.exit(2)
    console.say(f"{run_job.name}/{given.name}")


if __name__ == "__main__":
    main()
