"""Both engines against the numbers of the authors' package."""

import pytest
import torch

import pyro_stargp as sg


@pytest.fixture
def case(reference, device):
    tensors = {
        name: torch.tensor(reference[name], dtype=torch.float64, device=device)
        for name in ("y_train", "y_test", "log_prob_test", "normal_noise", "fields_from_noise")
    }
    return sg.Structure(reference["order"], reference["neighbors"], reference["spacing"]), tensors


def assert_close(actual, expected):
    torch.testing.assert_close(actual, torch.as_tensor(expected).to(actual), rtol=0, atol=1e-8)


def test_evidence_and_its_gradient(reference, case, backend, device):
    structure, data = case
    values = torch.tensor(list(reference["theta"].values()), dtype=torch.float64, device=device, requires_grad=True)
    joint = sg.IntegratedTransportMap(structure, sg.Hyperparameters.from_tensor(values), 7, backend=backend)
    log_evidence = joint.log_prob(data["y_train"])
    assert log_evidence.item() == pytest.approx(reference["log_evidence"], abs=1e-8)
    expected = torch.tensor(list(reference["gradient"].values()), dtype=torch.float64)
    assert_close(torch.autograd.grad(log_evidence, values)[0], expected)


def test_predictive_and_transform(reference, case, backend):
    structure, data = case
    field = sg.TransportMap(structure, sg.Hyperparameters(**reference["theta"]), data["y_train"], backend=backend)
    assert_close(field.log_prob(data["y_test"]), data["log_prob_test"])
    assert_close(field.transform(data["normal_noise"]), data["fields_from_noise"])
    assert_close(field.transform.inv(data["fields_from_noise"]), data["normal_noise"])


def test_predictive_is_a_ratio_of_evidences(reference, case, backend):
    structure, data = case
    theta, y = sg.Hyperparameters(**reference["theta"]), data["y_train"]
    extended = torch.stack([torch.cat([y, new[None]]) for new in data["y_test"]])
    joint = sg.IntegratedTransportMap(structure, theta, 8, backend=backend)
    ratio = joint.log_prob(extended) - sg.IntegratedTransportMap(structure, theta, 7, backend=backend).log_prob(y)
    assert_close(sg.TransportMap(structure, theta, y, backend=backend).log_prob(data["y_test"]), ratio)
