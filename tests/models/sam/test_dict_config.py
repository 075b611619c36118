import pytest

import torchstock as ts
from tests.support.stocks import tiny_stock


def test_a_dict_gives_the_same_model_as_the_typed_settings():
    held = {"logSdLogN[1]": {"fix": -2.0}}
    plain = {"recruitment": "Ricker", "fleets": {"survey": {"correlation": "AR"}}, "parameters": held}
    typed = ts.SAMConfig(recruitment="ricker", fleets={"survey": ts.FleetConfig(correlation="ar")}, parameters=held)
    from_dict = ts.SAM(tiny_stock(), plain)
    assert from_dict.config == ts.SAM(tiny_stock(), typed).config
    assert from_dict.config != ts.SAM(tiny_stock(), {}).config


def test_a_misspelt_key_in_a_dict_is_refused_by_name():
    with pytest.raises(ts.InputError, match=r"corelation of survey .* did you mean correlation"):
        ts.SAM(tiny_stock(), {"fleets": {"survey": {"corelation": "ar"}}})
