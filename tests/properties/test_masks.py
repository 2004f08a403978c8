"""A sample in a mask measures as it does alone, whatever lies around it."""

import pytest
import torch
from torch.nn import functional

import evoxels_nn as enn
from tests.helpers import radius_from_centre

LAYERS = {
    enn.VolumeFraction: 1,
    enn.SurfaceArea: 1,
    enn.InterfacialArea: 3,
    enn.TriplePhaseBoundary: 3,
    enn.EulerNumber: 1,
    enn.ChordLengths: 1,
    enn.EffectiveDiffusivity: 1,
    enn.Tortuosity: 1,
    enn.ElectrodeTortuosity: 2,
}


def sample(channels, device="cpu"):
    first, second = (enn.synthetic.gaussian_field((16, 18, 20), 0.5, 2, s).tensor() for s in (0, 1))
    phases = [first, (1 - first) * second, (1 - first) * (1 - second)]
    return torch.cat(phases[:channels], 1).to(device)


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize("around", [0.0, 1.0, torch.nan])
def test_what_lies_outside_does_not_count(kind, around, device):
    alone, margins = sample(LAYERS[kind], device), (3, 4, 5, 2)
    padded = functional.pad(alone, margins, value=around)
    mask = functional.pad(torch.ones_like(alone[0, 0]), margins)
    # Smoothing reflects at a box's walls, and runs on over a rim.
    rtol = 0.01 if "Area" in kind.__name__ or "Triple" in kind.__name__ else 2e-4
    torch.testing.assert_close(kind(mask=mask)(padded), kind()(alone), rtol=rtol, atol=0)
    torch.testing.assert_close(kind()(padded, mask=mask), kind(mask=mask)(padded))
    torch.testing.assert_close(kind()(alone, torch.ones(16, 18, 20)), kind()(alone))


def test_fields_and_spectra_in_a_mask():
    alone, margins = sample(1), (3, 4, 5, 2)
    padded, mask = (
        functional.pad(x, margins, value=v) for x, v in ((alone, 1), (1 + 0 * alone, 0))
    )
    thickness = enn.LocalThickness(mask=mask)(padded)
    torch.testing.assert_close(thickness, functional.pad(enn.LocalThickness()(alone), margins))
    z = enn.Impedance([1, 30])
    torch.testing.assert_close(z(padded, mask), z(alone), rtol=2e-4, atol=0)
    chords = enn.ChordLengths(2).distribution
    torch.testing.assert_close(chords(padded, mask)[1][:, :20], chords(alone)[1])


def test_an_open_core_is_not_tortuous_and_refuses_to_be_crossed():
    core = (radius_from_centre(20, 2) < 9).expand(1, 6, 20, 20)[None]
    pores = torch.ones(1, 1, 6, 20, 20)
    assert enn.EffectiveDiffusivity(mask=core)(pores).item() == pytest.approx(1)
    assert enn.SurfaceArea(mask=core)(pores) == 0
    with pytest.raises(ValueError, match="cross-section changes along axis 1"):
        enn.Tortuosity(1, mask=core)(pores)


def test_bad_masks_are_named():
    with pytest.raises(ValueError, match=r"has the shape \(3, 3\)"):
        enn.VolumeFraction(torch.ones(3, 3))(sample(1))
    with pytest.raises(ValueError, match="is empty"):
        enn.VolumeFraction(torch.zeros(16, 18, 20))(sample(1))
