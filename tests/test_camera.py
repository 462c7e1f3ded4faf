"""Fields from a camera's frames, against the known light that the frames were made of."""

import re

import numpy as np
import pytest

import nls_fem
from benchmarks import cameras
from benchmarks.reference import spectral
from helpers import MESHES, cli, distance, error_of, summary_of

LIGHT = {"q": 0, "open": True, "wavelength": cameras.WAVELENGTH}


def photographed(kind="aberrated", seed=1, **options):
    return cameras.stack(kind, seed, **{"size": 128, "radius": 8} | options)


def solved(stack, images=None, times=None, equation=None, method=None, **options):
    images, times = (
        stack.images if images is None else images,
        stack.times if times is None else times,
    )
    data = nls_fem.Measurements.from_images(images, cameras.PIXEL, times, **options)
    return nls_fem.reconstruct(None, nls_fem.Equation(**LIGHT | (equation or {})), data, method)


@pytest.mark.parametrize("kind", cameras.KINDS)
def test_light_through_a_faulty_camera(kind):
    stack = photographed(kind)
    result = solved(stack)
    error, exposures = (
        stack.error(result.sample(stack.points)),
        result.fitted["exposure"] / stack.exposures,
    )
    assert error < 0.07 and error / 2.5 < result.trust["expected_error"] and not result.warnings
    assert np.ptp(exposures) < 0.03 * exposures.mean()
    # The drifts are known up to a straight line, which is the field's tilt.
    gaps = result.fitted["drift"] - stack.drifts
    assert np.polyfit(stack.times, gaps, 1, full=True)[1].max() < (0.3 * cameras.PIXEL) ** 2 * len(
        gaps
    )
    assert all(any(word in note for note in result.notes) for word in ("tilt", "loss", "Hot"))
    assert any("fills" in note for note in result.notes) == (kind == "hologram")
    measured = np.swapaxes(stack.images, 1, 2)
    sound = (measured < 4095) & np.isfinite(result.predict().stack)
    assert sound.mean() > 0.9 and distance(result.predict().stack[sound], measured[sound]) < 0.08


def test_saturated_pixels_are_lower_bounds():
    stack = photographed(peak=9000)
    result = solved(stack)
    assert stack.error(result.sample(stack.points)) < 0.05
    assert result.predict().stack.max() > 8000 and any("saturated" in n for n in result.notes)


def test_a_flipped_axis_mirrors_the_field():
    stack = photographed()
    result = solved(stack, stack.images[:, ::-1], flip="y")
    assert stack.error(result.sample(stack.points)) < 0.07


@pytest.mark.slow
def test_a_list_of_the_cameras_own_unknowns_leaves_out_the_others():
    stack = photographed(defects=False)
    of_camera = {"drift", "exposure", "background"}
    assert not of_camera & set(solved(stack, method=nls_fem.Method(unknown=[])).fitted)
    # Read noise that is clipped at zero leaves a background even here.
    result = solved(stack, method=nls_fem.Method(unknown=["background"]))
    assert of_camera & set(result.fitted) == {"background"}
    found, truth = result.sample(stack.points), stack.truth.ravel()
    assert distance(found * np.exp(1j * np.angle(np.vdot(found, truth))), truth) < 0.05


def steep_stack():
    """A focus of numerical aperture 0.9, by its exact angular spectrum."""
    k = 2 * np.pi * np.fft.fftfreq(96, cameras.PIXEL)
    k0, squared, times = 2 * np.pi / 14, np.add.outer(k**2, k**2), np.linspace(-45, 45, 7)
    pupil = (squared < (0.9 * k0) ** 2) * np.exp(
        40j * k[:, None] * squared + 48j * cameras.PIXEL * np.add.outer(k, k)
    )
    along = np.sqrt(np.maximum(k0**2 - squared, 0))
    light = np.abs(np.fft.ifft2(pupil * np.exp(1j * along * times[:, None, None]))) ** 2
    return np.random.default_rng(0).poisson(3e4 * light / light.max() + 20), times


@pytest.mark.slow
def test_steep_light_needs_the_exact_relation():
    (images, times), results = steep_stack(), {}
    for paraxial in (True, False):
        results[paraxial] = solved(None, images, times, {"wavelength": 14, "paraxial": paraxial})
    exact, rough = (results[paraxial].trust["prediction_error"] for paraxial in (False, True))
    assert exact < 0.06 and rough > 2 * exact and "paraxial=False" in results[True].warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda s: {"times": s.times * 1000}, "spreads more slowly"),
        (lambda s: {"times": s.times / 1000}, "spreads far too fast"),
        (lambda s: {"images": s.images[:2], "times": s.times[:2]}, "too few to check"),
        (lambda s: {"images": photographed("lobes", flicker=0.6).images}, "coherent and steady"),
        (lambda s: {"images": [*s.images[:4], s.images[2], s.images[5]]}, "t = .* fits far worse"),
    ],
)
def test_a_poor_prediction_is_warned_of_with_its_cause(fault, cause):
    stack = photographed("lobes")
    assert re.search(cause, solved(stack, **fault(stack)).warnings[0])


def test_a_folder_of_images_on_two_ranks(tmp_path):
    stack, folder = photographed("vortex"), tmp_path / "run [1]"
    folder.mkdir()
    for number, image in enumerate(stack.images):
        np.save(folder / f"z{8 + number}.npy", image)
    data = f'frames = "z*.npy"\npixel = 4\ntimes = {stack.times.tolist()}'
    (folder / "case.toml").write_text(
        f"[equation]\nq = 0\nopen = true\nwavelength = 0.6\n[data]\n{data}"
    )
    done = cli("reconstruct", folder / "case.toml", "--set", "output.frames=3", ranks=2)
    result, summary = (
        nls_fem.load_result(folder / "case-results"),
        summary_of(folder / "case-results"),
    )
    assert f"predicted to {summary['trust']['prediction_error']:.1%}" in done.stdout
    assert stack.error(result.sample(stack.points)) < 0.07 and result.fitted["drift"].shape == (
        6,
        2,
    )
    assert np.isnan(result.sample([[1e4, 0]])) and (folder / "case-results/report.png").exists()
    for t in (stack.times[0], stack.times[3]):  # the Function holds what the series sums
        field = result.field(t)
        assert (
            distance(field, result.sample(field.function_space.tabulate_dof_coordinates(), t))
            < 1e-5
        )
    assert distance(result.initial, result.field(stack.times[0])) < 0.005
    cli("export", folder / "case-results", "-o", tmp_path / "u.npz", "--grid", "50")
    assert np.nanmax(np.abs(np.load(tmp_path / "u.npz")["u0"])) > 0.5 * np.abs(stack.truth).max()


def beam(x):
    return 2 * np.exp(-((x[0] + 0.2) ** 2 + (x[1] - 0.1) ** 2) / 0.09 + 3j * x[0]) * (1 + 1j * x[1])


def trapped(pixels=32, gain=2000, shape="square"):
    """Counts of a nonlinear beam in a trap between walls."""
    box = spectral.Box((2.0, 2.0), 40, 1) if shape == "square" else spectral.Ring(0.0, 1.0, 35.0)
    times = np.linspace(0, 0.06, 121)
    x = (np.arange(pixels) + 0.5) / pixels * 2 - 1
    points = np.stack(np.meshgrid(x, x, indexing="ij"), -1).reshape(-1, 2)
    u = spectral.simulate(
        box, beam, times, 3, lambda *_: -2.0, 60 * (box.x**2).sum(0), read=box.probe(points)
    )
    kept = [0, 15, 35, 60, 90, 120]
    light = gain * np.abs(u[kept].reshape(-1, pixels, pixels)) ** 2
    equation = nls_fem.Equation(q=-2 / gain, potential=lambda x: 60 * (x[0] ** 2 + x[1] ** 2))
    return x, times[kept], np.random.default_rng(0).poisson(light), equation


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["square", "disc"])
def test_images_of_a_trapped_beam_between_walls(shape):
    x, times, counts, equation = trapped(shape=shape)
    exposures = np.exp([0.2, -0.1, 0.1, -0.3, 0.15, -0.05])
    images = (counts * exposures[:, None, None] + 100).swapaxes(1, 2)
    data = nls_fem.Measurements.from_images(images, x[1] - x[0], times)
    result = nls_fem.reconstruct(MESHES / f"{shape}.geo", equation, data)
    assert error_of(result, lambda x: 2000**0.5 * beam(x)) < 0.04
    assert result.parameters["propagator"] == {"square": "transforms", "disc": "eigenmodes"}[shape]
    assert result.fitted["exposure"] == pytest.approx(exposures, rel=0.02)
    assert result.fitted["background"] == pytest.approx(np.full(6, 100), abs=5)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["dark level", "wrapped", "saturated"])
def test_faulty_counts_in_frames(fault):
    x, times, counts, equation = trapped(24)
    noisy = counts + np.random.default_rng(1).normal(0, 2, counts.shape).round().astype(int)
    values = {
        "dark level": noisy + 150,
        "wrapped": noisy.astype(np.uint16),
        "saturated": np.minimum(counts, 4095),
    }
    data = nls_fem.Measurements.from_frames(x, x, times, values[fault])
    result = nls_fem.reconstruct(MESHES / "square.geo", equation, data)
    if fault == "dark level":
        assert 'unknown=["background"]' in result.warnings[0]
    else:
        assert error_of(result, lambda x: 2000**0.5 * beam(x)) < 0.025
        assert any(fault in note for note in result.notes)


def gaussian(peak, width, *centre, tilt=0.0):
    """A free beam, as a function of x[2, ...] and of the time. Its focus is at t = 0.005."""

    def field(x, t=0.0):
        spread = 1 + 4j * (t - 0.005) / width**2
        squares = (x[0] - centre[0] - 2 * tilt * t) ** 2 + (x[1] - centre[1]) ** 2
        phase = tilt * x[0] - tilt**2 * t
        return peak**0.5 / spread * np.exp(-squares / width**2 / spread + 1j * phase)

    return field


def of_beams(*beams, dark=0, shake=0, **method):
    """The result from frames of some beams, and its error."""
    random, times = np.random.default_rng(3), [0, 0.002, 0.004, 0.0065, 0.009, 0.012]
    x = np.array(np.meshgrid(*[(np.arange(64) - 31.5) / 32] * 2))
    moves = shake / 32 * np.array([0, 1, -1, -1, 1, 0])
    light = [
        abs(sum(beam(x + move, t) for beam in beams)) ** 2
        for t, move in zip(times, moves, strict=True)
    ]
    images = random.poisson(light) + random.normal(dark, 2, np.shape(light))
    data = nls_fem.Measurements.from_images(images, 1 / 32, times)
    equation = nls_fem.Equation(q=0, open=True)
    result = nls_fem.reconstruct(None, equation, data, nls_fem.Method(**method))
    found = np.nan_to_num(result.sample(x.reshape(2, -1).T))
    parts = [beam(x).ravel() for beam in beams]
    return result, distance(found, sum(u * np.exp(1j * np.angle(np.vdot(u, found))) for u in parts))


def test_an_even_drift_is_the_fields_tilt_unless_the_rail_is_said_to_be_askew():
    tilted = gaussian(9000, 0.16, 0.1, 0, tilt=-5)
    result, error = of_beams(tilted)
    assert error < 0.03 and not result.warnings and "own tilt" in result.notes[0]
    result, error = of_beams(tilted, unknown=["drift"])
    assert error > 0.3 and not result.warnings


def test_a_tilt_that_a_shake_hides_is_owned_up_to():
    result, error = of_beams(gaussian(9000, 0.16, -0.3, 0, tilt=25), shake=1)
    assert result.trust["expected_error"] == pytest.approx(error, rel=0.2)
    assert len(result.warnings) == 1 and "own tilt" in result.warnings[0]


def test_a_weak_beam_far_away_is_recovered_but_for_its_phase():
    result, error = of_beams(gaussian(20000, 0.15, 0.45, -0.4), gaussian(800, 0.15, -0.45, 0.45))
    assert error < 0.03 and result.trust["expected_error"] == pytest.approx(0.39, abs=0.05)
    assert len(result.warnings) == 1 and "phase between them" in result.warnings[0]


def test_a_named_unknown_adds_to_the_cameras():
    result, error = of_beams(gaussian(9000, 0.16, 0, 0), dark=300, unknown=["exposure"])
    assert error < 0.03 and result.fitted["background"] == pytest.approx(300, abs=3)


def test_what_a_stated_mesh_loses_is_counted():
    result, _ = of_beams(beam := gaussian(9000, 0.16, 0, 0), size=0.2, degree=1)
    error = nls_fem.relative_error(result.initial, beam, up_to_phase=True)
    assert error > 0.1 and result.trust["expected_error"] == pytest.approx(error, rel=0.2)
    assert len(result.warnings) == 1 and "mesh is too coarse" in result.warnings[0]


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_a_shaken_camera_does_not_make_a_trapped_beam_slosh(seed):
    random, times = np.random.default_rng(seed), np.linspace(0, 0.2, 6)
    moves = random.normal(0, 0.06, (6, 2)) * (times > 0)[:, None]
    sloshing = np.sin(20 * times)[:, None]  # no frames could tell that from a drift
    moves -= sloshing @ np.linalg.lstsq(sloshing, moves)[0]

    def breathing(x, t=0.0):  # in the trap 100 |x|², from 1.5 times its ground state's curvature
        spread = np.cos(20 * t) + 1.5j * np.sin(20 * t)
        curvature = (1.5 * np.cos(20 * t) + 1j * np.sin(20 * t)) / spread
        return 50 / spread * np.exp(-5 * curvature * (x[0] ** 2 + x[1] ** 2))

    x = (np.arange(32) - 15.5) / 16
    light = [
        abs(breathing(np.meshgrid(x - a, x - b, indexing="ij"), t)) ** 2
        for t, (a, b) in zip(times, moves, strict=True)
    ]
    data = nls_fem.Measurements.from_images(random.poisson(light).swapaxes(1, 2), 1 / 16, times)
    equation = nls_fem.Equation(q=0, potential="100 * (x**2 + y**2)")
    result = nls_fem.reconstruct(MESHES / "square.geo", equation, data)
    assert result.fitted["drift"] == pytest.approx(moves, abs=0.005)
    assert error_of(result, breathing) < 0.04
