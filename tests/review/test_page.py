"""A person fixes a job in a real browser, and its cameras and map come out right."""

import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from browser import chromium, opened
from PIL import Image
from playwright.sync_api import expect
from pyproj import Transformer
from reviewing import edits_of, reviewer, served

import pano_ops
from benchmarks.camera_errors import measure_box
from pano_ops.io.paths import located
from pano_ops.simulate.survey_box import write_box
from pano_ops.simulate.survey_film import Film

pytestmark = pytest.mark.slow

FILM = Film(px_per_mm=2.5)
FIRST, SECOND, LOST = "AB52_0101", "AB52_0102", "AB52_0105"
BLANK = "<img src=x onerror=alert(1)>"


def move_rows(folder, names, degrees):
    head, *rows = (line.split(",") for line in (folder / "index.csv").read_text().splitlines())
    rows = [[name, lon, str(float(lat) + degrees * (name in names)), *rest] for name, lon, lat, *rest in rows]
    (folder / "index.csv").write_text("\n".join(map(",".join, [head, *rows])) + "\n")


def run(job):
    from pano_ops.flows.run import run_job  # once the tests have set Prefect up

    with pytest.raises(pano_ops.InputError) as caught:
        run_job(str(job))
    return str(caught.value)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Two tied frames that are found; one that overlaps neither, whose row is far off; and a blank one."""
    box = write_box(folder := tmp_path_factory.mktemp("review"), 1, 5, film=FILM, heading_deg=205)
    for name in ("AB52_0103", "AB52_0104"):
        (folder / f"scans/{name}.tif").unlink()
    blank = FILM.scanned(np.full(FILM.size[::-1], 200, "f4"), np.random.default_rng(0)).values
    tifffile.imwrite(folder / f"scans/{BLANK}.tif", blank)
    move_rows(folder, [LOST], 0.5)
    assert "was made without" in run(folder / "job.yaml")
    return folder, box._replace(exposures={name: box.exposures[name] for name in (FIRST, SECOND, LOST)})


@pytest.fixture
def box(made, tmp_path, monkeypatch, prefect_server):
    shutil.copytree(made[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PREFECT_API_URL", prefect_server["PREFECT_API_URL"])
    return made[1]


@pytest.fixture
def user(box, browser):
    with served("job.yaml") as address, reviewer(browser, address) as user:
        yield user


def truth(box, name, film_mm):
    """A pixel, and the x and y that it shows."""
    own = box.exposures[name]
    x, y = own.on_level(box.dem.crs, own.film.to_scan(np.array([film_mm])), 350.0)
    (pixel,) = own.pixels_of(box.dem.crs, np.column_stack([x, y, box.dem.at(x, y)]))
    return np.array([pixel.real, pixel.imag]), np.array([x[0], y[0]])


def fit_of(name, out=Path("out")):
    return json.loads((out / f"frames/{name}.camera.json").read_bytes())["fit"]


def worst_px(box, names, cameras=Path("out/frames")):
    own = box._replace(exposures={name: box.exposures[name] for name in names})
    return max(errors.max() for errors in measure_box(own, cameras, Path("dem.tif")).frames_px.values())


def is_mapped(place, path="out/mosaic.tif"):
    with rasterio.open(path) as mosaic:
        return not np.ma.is_masked(next(mosaic.sample([place], masked=True)))


def picture_of(user, view):
    user.wait_for_tiles(view)
    return np.asarray(Image.open(io.BytesIO(user.page.locator(f"#{view}").screenshot())).convert("RGB"), int)


def drag_near(user, box, name, off_m=(300, -200), off_deg=3):
    """Moves the picture, and turns it by a handle, until it lies about as far out as a person leaves it."""
    user.page.wait_for_selector("img.sketch")
    user.page.fill("#go", f"{box.exposures[name].lon}, {box.exposures[name].lat + 0.02}")
    user.press("Enter")
    expect(user.page.locator("#unplace")).to_be_enabled()
    pixels, lon_lat = np.split(np.array(edits_of(user.job)[name]["place"]), 2, axis=1)
    ours = np.transpose(Transformer.from_crs(4326, box.dem.crs, always_xy=True).transform(*lon_lat.T)) @ (
        1,
        1j,
    )
    wanted = box.exposures[name].on_level(box.dem.crs, pixels @ (1, 1j), 350.0).T @ (1, 1j) + complex(*off_m)
    zoom = np.polyfit(ours, wanted, 1)[0] * np.exp(1j * np.radians(off_deg))
    handles = user.page.locator("#map .handle")
    user.look("map", (ours.mean().real, ours.mean().imag), -5.5)
    middle = np.mean([user.middle_of(handle) for handle in handles.all()], axis=0) @ (1, 1j)
    turned = middle + (user.middle_of(handles.first) @ (1, 1j) - middle) * np.conj(zoom)
    user.drag(user.middle_of(handles.first), (turned.real, turned.imag))
    lon, lat = np.mean(edits_of(user.job)[name]["place"], axis=0)[2:]
    here = Transformer.from_crs(4326, box.dem.crs, always_xy=True).transform(lon, lat)
    user.drag(user.on_screen("map", here), user.on_screen("map", (wanted.mean().real, wanted.mean().imag)))


def test_the_job_is_shown_worst_first_with_its_layers_and_scans(user, box, browser):
    page = user.page
    assert user.names()[:2] == [BLANK, LOST] and "2 to do" in page.inner_text("#counts")
    user.click("#counts button:has-text('good')")
    assert sorted(user.names()) == [FIRST, SECOND]
    user.click("#counts button:has-text('frames')")
    page.select_option("#sort", "name")
    assert user.names() == [BLANK, FIRST, SECOND, LOST]
    page.fill("#search", "0102")
    assert user.names() == [SECOND]
    page.fill("#search", "")
    user.press("Escape", "ArrowDown")
    assert page.inner_text("#name") == BLANK and page.inner_text("#reasons")
    user.press("j")
    assert page.inner_text("#name") == FIRST and "good" in page.inner_text("#verdict")

    user.look("scan", (300, 280), 0)
    left, top = (
        (user.on_screen("scan", (200, 200)) - [page.locator("#scan").bounding_box()[k] for k in "xy"])
        .round()
        .astype(int)
    )
    shown = picture_of(user, "scan")[top : top + 100, left : left + 150, 0]
    assert (
        np.corrcoef(shown.ravel(), tifffile.imread(f"scans/{FIRST}.tif")[200:300, 200:350].ravel())[0, 1]
        > 0.9
    )

    page.uncheck("#show-footprints")
    user.look("map", truth(box, FIRST, 0j)[1], -2)
    film = picture_of(user, "map")[100:-100, 60:-20]
    page.check("#film [value=hide]")
    reference = picture_of(user, "map")[100:-100, 60:-20]
    assert 0.3 < np.corrcoef(film.ravel(), reference.ravel())[0, 1] < 0.999  # the same ground, years apart
    user.press("s")
    swiped, third = picture_of(user, "map")[100:-100, 60:-20], film.shape[1] // 3
    assert np.array_equal(swiped[:, :third], film[:, :third]) and np.array_equal(
        swiped[:, -third:], reference[:, -third:]
    )
    user.press("f")
    for visibility in ("hidden", "visible", "hidden"):
        expect(page.locator(".leaflet-film-pane")).to_have_css("visibility", visibility)
    user.press("f")

    for layer, colour in (("control", (55, 214, 122)), ("ties", (215, 139, 255))):
        assert not (np.abs(picture_of(user, "scan") - colour).max(axis=2) < 12).any()
        page.check(f"#show-{layer}")
        assert (np.abs(picture_of(user, "scan") - colour).max(axis=2) < 12).any()
    page.check("#show-residuals")
    said = page.inner_text("#found")
    assert f"{fit_of(FIRST)['ties']['measurements']} ties" in said and "a long line is" in said
    page.check("#show-error")
    assert (
        "Expected error" in page.inner_text("#legend")
        and np.ptp(picture_of(user, "map")[300, 100:-100], axis=1).min() > 20
    )

    with opened(browser, Path("out/report.html").absolute()) as report:
        assert report.locator("#overview svg image").count() == 1
        assert {FIRST, SECOND} <= set(report.locator("#overview text.label").all_text_contents())


def test_a_frame_is_dragged_near_and_found_and_the_rest_are_masked_accepted_or_excluded(user, box):
    page, user.job = user.page, "job.yaml"
    user.press("j")
    page.fill("#note", "<b>Only cloud</b>")
    user.press("Enter", "x")
    assert page.inner_text("#name") == LOST and "<b>Only cloud</b>" in page.inner_text("#frames")
    user.press("d")
    drag_near(user, box, LOST)
    said = user.solve()
    assert (
        f"{LOST} moved 5" in said
        and "by hand" not in page.inner_text("#reasons")
        and "preview" in page.inner_text("#verdict")
    )

    user.press("m")
    for corner in (-100 - 100j, -20 - 100j, -20 - 30j, -100 - 30j):
        user.pick("scan", truth(box, LOST, corner)[0])
    user.press("Enter", "o")
    for corner in (-100 - 100j, 100 - 100j, 100 + 100j, -100 + 100j):
        user.pick("scan", truth(box, LOST, corner)[0] + 6)
    user.press("Enter")
    corner = min(
        page.locator("#scan .corner:not(.between)").all(), key=lambda one: -user.middle_of(one).sum()
    )
    user.drag(user.middle_of(corner), user.on_screen("scan", truth(box, LOST, 35 + 35j)[0]))
    expect(page.locator("#accept")).to_be_disabled()  # until its edits have been solved
    user.solve()
    assert "doubtful" in page.inner_text("#verdict")  # it is alone, on a coarse reference
    user.press("a")
    assert "out of date" in page.inner_text("#saved")

    assert f"{LOST} moved 5" in user.update()
    assert "Saved, and in the map" in page.inner_text("#saved") and "to do" not in page.inner_text("#counts")
    assert worst_px(box, box.exposures) < 3
    shown = [is_mapped(truth(box, LOST, place)[1]) for place in (-60 - 60j, 85 + 85j, 0j, -60 + 60j)]
    assert shown == [False, False, True, True]
    footprints = {
        one["properties"]["name"]: one["properties"]
        for one in json.loads(Path("out/block/footprints.geojson").read_text())["features"]
    }
    assert BLANK not in footprints and [footprints[name]["is_accepted"] for name in (LOST, FIRST)] == [
        True,
        False,
    ]
    assert (
        footprints[LOST]["verdict"] == fit_of(LOST)["verdict"] == "doubtful"
        and "reviewer has accepted" in Path("out/report.html").read_text()
    )


def test_points_are_picked_predicted_typed_moved_and_given_roles(user, box, browser, pano):
    page = user.page
    user.choose(LOST)
    user.press("p")
    places = [
        truth(box, LOST, at)
        for at in (-80 - 70j, 85 - 60j, 75 + 85j, -70 + 80j, 10 + 5j, -20 - 80j, 60 + 10j)
    ]
    for number, (pixel, place) in enumerate(places[:4]):
        user.look("scan", pixel, 2)
        user.pick("scan", pixel)
        if number > 1:
            ring = user.middle_of(page.locator("#map .point.predicted"))
            assert np.linalg.norm(ring - user.on_screen("map", place)) * 4 < 400  # metres, on hills
        user.look("map", place, -2)
        user.pick("map", place + 300 * (number == 3))
    user.look("map", places[3][1], -2)
    user.drag(user.on_screen("map", places[3][1] + 300), user.on_screen("map", places[3][1]))
    to_degrees = Transformer.from_crs(box.dem.crs, 4326, always_xy=True).transform
    for (pixel, place), crs in zip(places[4:], ("", box.dem.crs, box.dem.crs), strict=True):
        user.look("scan", pixel, 2)
        user.pick("scan", pixel)
        page.select_option("#crs", crs)
        page.fill(
            "#coordinates",
            "{}, {}".format(*(place + 900 * (place is places[6][1]) if crs else to_degrees(*place))),
        )
        user.press("Enter")
        expect(page.locator("#typing")).to_be_hidden()
    for number, role in ((6, "check"), (7, "off")):
        page.select_option(f"[aria-label='Role of point {number}']", role)
        user.settle()
    saved = list(edits_of("job.yaml")[LOST]["points"].values())
    assert [one.get("role") for one in saved] == [None] * 5 + ["check", "off"]
    for one, (pixel, place) in zip(saved[:6], places, strict=False):
        assert (one["col"], one["row"]) == pytest.approx(pixel, abs=0.5)
        assert (one["lon"], one["lat"]) == pytest.approx(to_degrees(*place), abs=1e-4)

    user.press("Control+z")
    assert "role" not in list(edits_of("job.yaml")[LOST]["points"].values())[6]
    user.press("Control+Shift+z")
    with reviewer(browser, page.url) as other:  # it has not yet heard of what the first tab does next
        other.choose(LOST)
        other.page.route("**/status", lambda route: route.fulfill(json=status))
        status = other.page.request.get(f"{page.url}status").json()
        page.fill("#note", "Mine")
        user.press("Enter")
        other.page.fill("#note", "Theirs")
        other.press("Enter")
        assert "changed elsewhere" in other.page.inner_text("#message")
        other.choose(BLANK)
        other.press("x")
    assert (edits_of("job.yaml")[LOST]["note"], edits_of("job.yaml")[BLANK]) == ("Mine", {"excluded": True})
    expect(page.locator("#counts")).to_contain_text("1 excluded")

    assert f"{LOST} moved 5" in user.solve()
    assert pano("review", "job.yaml", "--solve", LOST).out.startswith(f"{LOST}: doubtful, within about")
    user.update()
    assert worst_px(box, [LOST]) < 3 and is_mapped(places[4][1])
    assert fit_of(LOST)["check"]["points"] == 1 and fit_of(LOST)["check"]["rms_px"] < 3


def test_a_group_is_dragged_in_a_job_on_s3_whose_frames_all_failed(box, browser, s3, tmp_path):
    shutil.rmtree("out")
    for name in (LOST, BLANK):
        Path(f"scans/{name}.tif").unlink()
    move_rows(tmp_path, [FIRST, SECOND], 0.5)
    (bucket := located(s3.url())).replace_with(tmp_path)
    job = bucket / "job.yaml"
    assert "lies elsewhere" in run(job)
    with served(job) as address, reviewer(browser, address) as user:
        user.job = job
        user.choose(SECOND)
        assert "one of 2 tied frames" in user.page.inner_text("#advice")
        user.press("d")
        drag_near(user, box, SECOND)
        assert "its 2 tied frames" in user.page.inner_text("#tool-place .hint")
        assert "2 frames changed" in user.update() and "2 good" in user.page.inner_text("#counts")
        user.look("map", truth(box, FIRST, 0j)[1], -2)
        assert picture_of(user, "map").std() > 20
    assert list(edits_of(job)) == [SECOND]
    Path("cameras").mkdir()
    for name in (f"{FIRST}.camera.json", f"{SECOND}.camera.json"):
        Path("cameras", name).write_bytes((bucket / "out/frames" / name).read_bytes())
    Path("map.tif").write_bytes((bucket / "out/mosaic.tif").read_bytes())
    assert worst_px(box, [FIRST, SECOND], Path("cameras")) < 3 and is_mapped(
        truth(box, FIRST, 0j)[1], "map.tif"
    )
