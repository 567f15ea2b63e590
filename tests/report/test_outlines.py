import numpy as np
import pyproj
import pytest
import shapely

from twostage_stan.inputs.dataset import Space
from twostage_stan.report.outlines import outlines_of
from twostage_stan.report.projection import projection_for
from twostage_stan.report.scales import scale_for


def areas(outlines):
    """Signed, so that holes count against their shells."""
    return np.array(
        [
            sum(np.sum(ring[:-1, 0] * ring[1:, 1] - ring[1:, 0] * ring[:-1, 1]) / 2 for ring in rings)
            for rings in outlines.rings
        ]
    )


def grid(across, up):
    return np.array([(x, y) for y in up for x in across], dtype=float)


@pytest.mark.parametrize(
    ("points", "definition"),
    [
        (grid([-120, -112, -100], [30, 50]), "+proj=laea +lon_0=-110 +lat_0=40"),
        (grid([170, 179, -160], [-20, -10]), "+proj=laea +lon_0=185 +lat_0=-15"),
        (grid([-170, -60, 20, 150], [-50, 70]), "+proj=eqearth"),
    ],
)
def test_projections_match_proj(points, definition):
    expected = np.column_stack(pyproj.Proj(f"{definition} +R=1")(*points.T))
    np.testing.assert_allclose(projection_for(points)(points), expected, atol=1e-9)


def test_a_lattice_astride_the_date_line_is_cells_of_the_right_areas():
    coords = grid([178, 179, 180, -179], [58, 60, 62])
    outlines = outlines_of(Space(coords=coords, metric="great-circle", unit="degrees"))
    assert not outlines.dots
    assert areas(outlines).sum() > 0.5 * np.prod(outlines.size)
    share = areas(outlines) / np.cos(np.radians(coords[:, 1]))
    np.testing.assert_allclose(share, share[0], rtol=1e-3)
    assert {"180°", "179°W", "60°N"} <= {line.label for line in outlines.graticule}


@pytest.mark.parametrize("count", [1, 30])
def test_scattered_points_are_equal_dots(count):
    coords = np.random.default_rng(1).uniform(0, 40, (count + 1, 2))
    coords[-1] = np.nan
    outlines = outlines_of(Space(coords=coords[: count + (count > 2)]))
    assert outlines.dots
    np.testing.assert_allclose(areas(outlines)[:count], areas(outlines)[0])
    assert areas(outlines)[0] > 0
    assert not outlines.graticule


def test_holes_parts_specks_and_missing_polygons():
    hole, speck = shapely.box(1, 1, 2, 2), shapely.box(5, 0, 5.0001, 0.0001)
    shapes = [
        shapely.box(0, 0, 3, 3).difference(hole),
        shapely.MultiPolygon([hole.reverse(), shapely.box(4, 2, 5, 3)]),
        speck,
        None,
    ]
    found = areas(outlines_of(Space(shapes=tuple(shapely.to_wkb(shapes)))))
    np.testing.assert_allclose(found / found[0], [1, 2 / 8, 1e-8 / 8, 0], rtol=1e-3)


def test_scales():
    effect = scale_for("effect", np.append(np.linspace(0.1, 0.5, 199), 40), np.array([np.nan]))
    assert -effect.low == effect.high < 0.5
    assert effect.above and not effect.below
    assert effect.ticks[0] == "0"
    assert scale_for("spread", np.array([0.01, 5])).log
    for values in ([np.nan], [0, 0], [3, 3], [-3, -3]):
        scale = scale_for("level", np.array(values))
        assert scale.low < scale.high and scale.ticks
