import numpy as np
import pytest

from hpscnn.runtime.errors import InputError
from hpscnn.runtime.formats import check_version, digest, refuse_changes, rounded, seal, unseal


def test_sealed_body_comes_back_and_no_cut_or_edit_does():
    body = {"version": 1, "kbar": [1.5, 2.0]}
    content = seal(body)
    assert unseal(content, 1, "run.json") == body
    spoiled = [content[:length] for length in range(len(content) - 1)] + [content.replace(b"1.5", b"1.6"), b"[1]"]
    assert [each for each in spoiled if unseal(each, 1, "run.json") is not None] == []
    with pytest.raises(InputError, match="newer"):
        unseal(b'{"version": 2}', 1, "run.json")


@pytest.mark.parametrize(("found", "words"), [(3, "newer"), (None, "damaged"), ("1", "damaged"), (0, "damaged")])
def test_unknown_versions_are_refused(found, words):
    check_version(1, 2, "run.json")
    with pytest.raises(InputError, match=f"run.json.*{words}"):
        check_version(found, 2, "run.json")


def test_changed_settings_are_shown_and_equal_ones_are_not():
    stored = {"seed": 0, "kbar": [1.0, 2.0], "adam": {"rate": 0.1}, "angles": list(range(50))}
    refuse_changes(stored, stored | {"kbar": (1, 2), "angles": np.arange(50)}, "run")
    with pytest.raises(InputError) as refusal:
        refuse_changes(stored, stored | {"adam": {"rate": 0.2}, "angles": [*range(49), 7], "new": True}, "run")
    assert "adam.rate was 0.1, now 0.2; angles[49] was 49, now 7; new was null, now true." in str(refusal.value)
    assert "seed" not in str(refusal.value)


@pytest.mark.parametrize("count", [4, 50])
def test_another_processors_rounding_is_no_change(count):
    angles = np.linspace(0, 6, count)
    here, there, moved = ({"angles": each.tolist()} for each in (angles, np.nextafter(angles, -1), angles + 1e-6))
    assert here != there
    refuse_changes(here, there, "run")
    assert digest(rounded(here)) == digest(rounded(there)) != digest(rounded(moved))
    with pytest.raises(InputError, match="angles"):
        refuse_changes(here, moved, "run")
