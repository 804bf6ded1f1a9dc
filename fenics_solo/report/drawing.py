"""Draw one design: a field on its mesh, values at scattered places, or plain numbers."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from ..errors import MeshError
from ..types import Array
from .picture import Picture
from .surface import solid_surface

Limits = tuple[float, float] | None
_VISIBLE = 0.02  # of the bounds: values that span less, and are not all alike, set the scale
_LIGHT, _METAL = np.array([0.3, -0.6, 0.74]), np.array([0.55, 0.72, 0.9])
_TILT, _HEADLIGHT = np.array([-22, 18]), np.array([-0.25, 0.35, 0.9])  # degrees
_PIXELS = 300  # along the longer side, for values at scattered places


def draw_field(
    axes: Any,
    picture: Picture,
    colours: str = "Greys",
    limits: Limits = None,
    label: str = "design",
) -> None:
    """Draw a scalar field, or the magnitude of another, in colours that span `limits`.

    In 3D, what lies in their upper half is a solid.
    """
    points, cells, values = picture.points, picture.cells, picture.values
    limits = limits if values.shape[1] == 1 else None
    values = values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)
    low, high = _scale(values, limits)
    places = points[cells].mean(axis=1) if picture.on_cells else points
    style: dict[str, Any] = {"cmap": colours, "clim": (low, high)}
    if picture.cell_type in ("tetra", "hexahedron"):
        _draw_solid(axes, replace(picture, values=values[:, None]), (low + high) / 2)
        return
    if points.shape[1] == 3:  # a shell or a frame
        drawn = axes.scatter(*places.T, c=values, edgecolors="0.7", **style)
        _frame_in_space(axes, points)
    elif points.shape[1] == 1 or picture.cell_type == "line":
        axes.plot(places[:, 0], values, ".")
        margin = 0.03 * (high - low)
        axes.set(xlabel="x", ylabel=label, ylim=(low - margin, high + margin))
        return
    else:
        if picture.on_cells:
            corners: Any = points[cells]  # its type asks for a list, but an array is quicker
            drawn = PolyCollection(corners, array=values, antialiased=False, lw=0, **style)
            axes.add_collection(drawn)
            axes.autoscale_view()
        else:
            if picture.cell_type == "quad":
                cells = np.vstack([cells[:, :3], cells[:, [0, 2, 3]]])
            drawn = axes.tripcolor(*points.T, cells, values, shading="gouraud", **style)
        axes.set(aspect="equal", xlabel="x", ylabel="y")
        axes.margins(0)
    axes.figure.colorbar(drawn, ax=axes, shrink=0.6, label=label)


def _draw_solid(axes: Any, picture: Picture, level: float) -> None:
    said = "nothing is"
    with suppress(MeshError):
        points, faces = solid_surface(picture, np.nextafter(level, -np.inf), None)
        corners, said = points[faces], "solid"
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        if not picture.on_cells:  # the mean of a face's neighbours hides the mesh
            at_points = np.zeros(points.shape)
            np.add.at(at_points, faces, normals[:, None])
            normals = at_points[faces].sum(axis=1)
        light = normals @ _LIGHT / (np.linalg.norm(normals, axis=1) + 1e-300)
        shades = (0.6 + 0.4 * light[:, None]).clip(0, 1) * _METAL
        axes.add_collection3d(
            Poly3DCollection(corners, facecolors=shades, edgecolors=shades, lw=0.2)
        )
    _frame_in_space(axes, picture.points)
    axes.text2D(0.5, 0, f"{said} at {level:.3g} and above", ha="center", transform=axes.transAxes)


def draw_surface(
    axes: Any, points: Array, faces: Array, values: Array | None = None, limits: Limits = None
) -> ScalarMappable:
    """Draw a closed surface, coloured by a value on each face, from a little off its thinnest
    side."""
    extents = np.ptp(points, axis=0)
    thin = int(np.argmin(extents * [1, 1, 0.99]))
    frame = np.eye(3)[[*np.delete(np.arange(3), thin), thin]]
    frame[2] = np.cross(frame[0], frame[1])
    tilt = _TILT * min(1, 20 * extents.min() / extents.max())
    corners = Rotation.from_euler("yx", tilt, degrees=True).apply(points @ frame.T)[faces]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    shown = np.flatnonzero(normals[:, 2] > 0)
    shown = shown[np.argsort(corners[shown, :, 2].mean(axis=1))]
    light = normals[shown] @ _HEADLIGHT / np.linalg.norm(normals[shown], axis=1)
    scale = ScalarMappable(Normalize(*limits or (0, 1)), "viridis")
    colours = _METAL if values is None else scale.to_rgba(values[shown])[:, :3]
    shades = (0.55 + 0.5 * light[:, None]).clip(0, 1) * colours
    flat: Any = corners[shown, :, :2]
    axes.add_collection(PolyCollection(flat, facecolors=shades, edgecolors=shades, lw=0.3))
    axes.autoscale_view()
    axes.set_aspect("equal")
    axes.set_axis_off()
    return scale


def _frame_in_space(axes: Any, points: Array) -> None:
    axes.auto_scale_xyz(*points.T)
    axes.set_box_aspect(np.maximum(np.ptp(points, axis=0), 0.02 * np.ptp(points)), zoom=0.85)
    axes.set(xlabel="x", ylabel="y", zlabel="z")
    axes.tick_params(pad=-1)  # the layout leaves no room for these labels, so they keep close
    for axis in axes.xaxis, axes.yaxis, axes.zaxis:
        axis.labelpad = -6
    axes.grid(False)
    axes.locator_params(nbins=2)


def draw_numbers(
    axes: Any,
    x: Array,
    shape: Sequence[int] | None,
    places: Array | None,
    colours: str = "Greys",
    limits: Limits = None,
    label: str = "design",
) -> None:
    """As an image if they have a `shape`, or `places` in a plane."""
    low, high = _scale(x, limits)
    style = {"cmap": colours, "origin": "lower", "vmin": low, "vmax": high}
    if shape is not None and len(shape) == 2 and np.prod(shape) == x.size:
        image = axes.imshow(x.reshape(shape), **style)
        axes.set(xlabel="column", ylabel="row")
    elif places is not None and places.shape[1] > 1 and np.ptp(places[:, :2], axis=0).all():
        pixels, extent = _rastered(x, places)
        image = axes.imshow(pixels, extent=extent, **style)
        axes.set(xlabel="x", ylabel="y")
        label += ", mean along z" * (places.shape[1] > 2)
    else:
        axes.plot(x, "o" if x.size < 10 else ".")
        margin = 0.03 * (high - low)
        axes.set(xlabel="variable", ylabel=label, ylim=(low - margin, high + margin))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        return
    axes.figure.colorbar(image, shrink=0.6, label=label)


def _rastered(x: Array, places: Array) -> tuple[Array, Array]:
    """Each pixel shows its nearest place, unless it lies outside the domain."""
    sites, site = np.unique(places[:, :2].round(9), axis=0, return_inverse=True)
    means, tree = np.bincount(site.ravel(), x) / np.bincount(site.ravel()), KDTree(sites)
    spacings = tree.query(sites, [min(4, len(sites))])[0][:, 0]
    low, high = sites.min(axis=0) - spacings.min() / 2, sites.max(axis=0) + spacings.min() / 2
    counts = np.ceil(_PIXELS * (high - low) / (high - low).max()).astype(int)
    gaps, nearest = tree.query(np.dstack(np.meshgrid(*map(np.linspace, low, high, counts))))
    return np.where(gaps <= 1.5 * spacings[nearest], means[nearest], np.nan), np.c_[
        low, high
    ].ravel()


def _scale(values: Array, limits: Limits) -> tuple[float, float]:
    low, high = float(values.min()), float(values.max())
    if limits is not None and 0 < (span := limits[1] - limits[0]) < np.inf:
        near = max(abs(low), abs(high), 1) > _VISIBLE * span
        if high - low > _VISIBLE * span or (near and high - low <= 1e-9 * span):
            return limits
    margin = (0.1 * abs(low) or 1.0) * (low == high)
    return low - margin, high + margin
