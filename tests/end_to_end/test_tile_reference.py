"""A frame is found on a tile service, by the command and by a job."""

import json
from pathlib import Path

import numpy as np
import pytest
from test_auto_control import NGI_FRAMES, from_survey_m, survey
from tile_server import KEY, serving

import pano_ops

pytestmark = pytest.mark.slow


@pytest.fixture
def server(data, monkeypatch, tmp_path_factory):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
    with serving(data / "aerial/ngi/sentinel2.tif", zooms=range(15)) as running:
        yield running


def assert_keeps_the_key(*outcomes):
    assert not any(KEY in done.out + done.err for done in outcomes)
    assert not [file for file in Path().rglob("*") if file.is_file() and KEY.encode() in file.read_bytes()]


def test_the_command_fits_a_real_frame_and_a_rerun_asks_for_no_tile(pano, data, server):
    true, given = survey(data, NGI_FRAMES[0], 0)
    corners = " ".join(f"{lon},{lat}" for lon, lat in given.pop("corners"))
    flags = [part for name, value in given.items() for part in (f"--{name}", value)]
    command = ["fit", *flags, "--corners", corners, "--reference", server.template, "-o", "a.camera.json"]
    done = pano(*command)
    assert done.status == 0, done.err
    assert "tiles down to zoom 14 (7.9 m): the XYZ service at 127.0.0.1" in done.err
    assert from_survey_m(true, pano_ops.read_camera("a.camera.json"), given["dem"]) < 8
    assert len(server.asked) == len(set(server.asked)) < 120
    server.asked.clear()
    again = pano(*command)
    assert again.status == 0 and not server.asked
    assert all(map(Path.is_file, Path().iterdir()))

    server.spoil = lambda asked: (403, b"")
    refused = pano(*(part + "&v=2" if part == server.template else part for part in command), "--overwrite")
    assert refused.status and "HTTP 403" in refused.err and "matches" not in refused.err
    assert_keeps_the_key(done, again, refused)


def test_a_job_is_planned_and_run_on_a_wmts(pano, data, server):
    true, given = survey(data, NGI_FRAMES[0], 0)
    frame = {"image": str(given["image"]), "corners": np.round(given["corners"], 6).tolist()}
    job = {"frames": [frame], "camera": str(given["camera"]), "dem": str(given["dem"])}
    job["reference"] = {
        "tiles": f"{server.url}/{KEY}/WMTSCapabilities.xml",
        "layer": "other",
        "cache": "kept",
    }
    server.layers = ("ortho", "negative")
    Path("job.yaml").write_text(json.dumps(job))
    mistaken = pano("plan", "job.yaml")
    assert mistaken.status and "negative, ortho" in " ".join(mistaken.err.split())

    job["reference"]["layer"] = "ortho"
    Path("job.yaml").write_text(json.dumps(job))
    planned, done = pano("plan", "job.yaml"), pano("run", "job.yaml")
    assert (planned.status, done.status) == (0, 0), done.err
    camera = pano_ops.read_camera(f"out/frames/{NGI_FRAMES[0]}.camera.json")
    assert from_survey_m(true, camera, given["dem"]) < 8
    assert "ortho of the WMTS service at 127.0.0.1" in Path("out/report.html").read_text()
    server.asked.clear()
    again = pano("run", "job.yaml")
    assert again.status == 0 and not server.asked and any(Path("kept").iterdir())
    Path("job.yaml").unlink()
    assert_keeps_the_key(mistaken, planned, done, again)
