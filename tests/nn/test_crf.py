from functools import cache

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from PIL import Image

import zoo
from tests.support import patches
from zoo.cli.demo import IMAGE
from zoo.nn import DenseCRF

both_backends = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["numba", "torch"])


@cache
def read_demo_image():
    with Image.open(IMAGE) as image:
        return torch.tensor(np.asarray(image)).permute(2, 0, 1)[None]


def photo(height, width, top=0, left=0):
    return read_demo_image()[..., top : top + height, left : left + width] / 255


def blobs(classes, height, width, batch=1):
    coarse = 3 * torch.randn(batch, classes, height // 8 + 1, width // 8 + 1)
    return F.interpolate(coarse, (height, width), mode="bilinear") + torch.randn(batch, classes, height, width)


def perturbed_crf(classes, **arguments):
    crf = DenseCRF(classes, **{"appearance_weight": 2, "smoothness_weight": 1} | arguments)
    with torch.no_grad():
        for parameter in crf.parameters():
            parameter += 0.3 * torch.randn_like(parameter)
    return crf


@torch.no_grad()
def brute_force(crf, logits, image):
    """Equations 3 and 4 and the six steps of section 2.2.3, over all pairs of pixels of one image."""
    positions = torch.cartesian_prod(*map(torch.arange, image.shape[1:])).float()
    appearance = torch.cat([positions / crf.theta_alpha, 255 * image.flatten(1).T / crf.theta_beta], dim=1)
    kernels = [
        (-(torch.cdist(features, features) ** 2) / 2).exp() for features in (appearance, positions / crf.theta_gamma)
    ]
    kernels = [kernel / kernel.sum(0).outer(kernel.sum(0)).sqrt() for kernel in kernels]
    refined = unary = logits.flatten(1)
    for _ in range(crf.iterations):
        beliefs = refined.softmax(dim=0)
        message = sum(w[:, None] * (beliefs @ kernel) for w, kernel in zip(crf.kernel_weights, kernels, strict=True))
        refined = unary - crf.compatibility @ message
    return refined.view_as(logits)


@both_backends
@pytest.mark.parametrize("bands", [1, 3, 4])
def test_is_close_to_brute_force(bands, dtype):
    images, logits = photo(30, 44, 300, 200)[:, [0, 1, 2, 1][:bands]], blobs(4, 30, 44)
    crf = perturbed_crf(4, theta_alpha=10.0)
    exact, found = brute_force(crf, logits[0], images[0]), crf(logits.to(dtype), images)[0]
    assert (found - exact).norm() < 0.06 * (exact - logits[0]).norm()


@both_backends
@pytest.mark.parametrize("classes", [2, 17])
def test_agrees_with_pydensecrf_on_a_real_image(classes, dtype):
    peer = pytest.importorskip("pydensecrf.densecrf").DenseCRF2D(210, 170, classes)
    images, logits = photo(170, 210, 250, 150), blobs(classes, 170, 210)
    peer.setUnaryEnergy(-logits[0].flatten(1).numpy())
    peer.addPairwiseGaussian(3, 10)
    peer.addPairwiseBilateral(40, 18, (255 * images[0]).round().byte().permute(1, 2, 0).contiguous().numpy(), 8)
    expected = torch.tensor(np.array(peer.inference(5))).view_as(logits)
    found = DenseCRF(classes)(logits.to(dtype), images).softmax(dim=1)
    assert (logits.argmax(dim=1) == expected.argmax(dim=1)).float().mean() < 0.8
    assert (found - expected).abs().max() < 0.01


def test_gradients_match_finite_differences():
    crf, images = perturbed_crf(3, iterations=2).double(), photo(5, 6).double()
    images[0, 0, 2, 2] = torch.nan

    def refine(logits, kernel_weights, compatibility):
        parameters = {"kernel_weights": kernel_weights, "compatibility": compatibility}
        return torch.func.functional_call(crf, parameters, (logits, images))

    logits = blobs(3, 5, 6).double().requires_grad_()
    assert torch.autograd.gradcheck(refine, (logits, *crf.parameters()), fast_mode=True)


@pytest.mark.parametrize(
    ("batch", "bands", "classes", "height", "width"),
    [(1, 3, 17, 190, 180), (3, 1, 8, 120, 101), (2, 13, 9, 20, 31), (2, 40, 2, 7, 1), (1, 3, 1, 1, 1)],
)
def test_both_backends_give_the_same_logits_and_gradients(batch, bands, classes, height, width):
    images = torch.cat([photo(height, width, 50 * number)[:, torch.arange(bands) % 3] for number in range(batch)])
    crf = perturbed_crf(classes)
    logits = blobs(classes, height, width, batch)
    valid = torch.rand(batch, height, width) < 0.9
    direction = torch.randn_like(logits)
    results = []
    for dtype in (torch.float32, torch.float64):
        unary = logits.to(dtype).requires_grad_()
        with torch.device("meta"):  # a tensor that is not made on the input's device would fail
            refined = crf(unary, images, valid)
        results.append([refined, *torch.autograd.grad((refined * direction).sum(), [unary, *crf.parameters()])])
    for compiled, portable in zip(*results, strict=True):
        assert (compiled - portable).norm() <= 2e-3 * portable.norm() + 1e-6


@both_backends
def test_images_of_a_batch_do_not_meet(dtype):
    crf, images, logits = perturbed_crf(3), photo(40, 50).repeat(3, 1, 1, 1), blobs(3, 40, 50, batch=3).to(dtype)
    torch.testing.assert_close(crf(logits, images)[1:2], crf(logits[1:2], images[1:2]))


@both_backends
@pytest.mark.parametrize("gap", [torch.nan, torch.inf, None])
def test_no_data_is_as_if_the_image_ended_there(gap, dtype):
    crf, images, logits = perturbed_crf(3), photo(40, 50), blobs(3, 40, 50).to(dtype)
    expected = crf(logits[..., 20:], images[..., 20:], origin=(20, 0))
    if gap:
        images[:, 1, :, :20] = gap
    found = crf(logits, images, None if gap else (torch.arange(50) >= 20).expand(1, 40, 50))
    torch.testing.assert_close(found, torch.cat([logits[..., :20], expected], dim=3))
    assert torch.equal(crf(logits, torch.full_like(images, torch.nan)), logits)


@both_backends
@pytest.mark.parametrize("scale", [255, 65535, 1e12, 3e38, -3e38])
def test_extreme_pixels_give_finite_results(scale, dtype):
    logits = blobs(3, 24, 24).to(dtype).requires_grad_()
    refined = DenseCRF(3)(logits, scale * torch.rand(1, 30, 24, 24))
    refined.square().sum().backward()
    assert refined.isfinite().all()
    assert logits.grad.isfinite().all()


@both_backends
@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf])
def test_a_bad_logit_stays_in_its_place(value, dtype):
    logits = blobs(3, 20, 20).to(dtype)
    logits[0, 1, 5, 5] = value
    assert torch.equal(DenseCRF(3)(logits, photo(20, 20)).isfinite(), logits.isfinite())


def test_threads_do_not_change_the_result():
    crf, images, logits = perturbed_crf(5), photo(300, 300), blobs(5, 300, 300)
    alone = crf(logits, images)
    torch.set_num_threads(3)
    try:
        assert torch.equal(crf(logits, images), alone)
    finally:
        torch.set_num_threads(1)


def test_cleans_noisy_labels_up_to_the_images_edges():
    image, labels = map(torch.from_numpy, patches(64, 80))
    logits = F.one_hot(labels.long()).permute(2, 0, 1)[None] + torch.randn(1, 3, 64, 80)
    refined = DenseCRF(3, smoothness_weight=1)(logits.bfloat16(), image.permute(2, 0, 1)[None] / 255)
    assert refined.dtype == torch.bfloat16
    assert (logits.argmax(dim=1) == labels).float().mean() < 0.7
    assert (refined.argmax(dim=1) == labels).all()


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ((torch.zeros(1, 4, 8, 8), torch.zeros(1, 3, 8, 8)), "the CRF has 3 classes"),
        ((torch.zeros(3, 8, 8), torch.zeros(3, 8, 8)), "B×3×H×W"),
        ((torch.zeros(2, 3, 8, 9), torch.zeros(2, 3, 9, 8)), "2×C×8×9"),
        ((torch.zeros(1, 3, 8, 8), torch.zeros(1, 3, 8, 8).byte()), "floats in 0..1"),
        ((torch.zeros(1, 3, 8, 8), torch.zeros(1, 3, 8, 8), torch.ones(8, 8).bool()), "booleans of 1×8×8"),
    ],
)
def test_a_mismatch_is_explained(inputs, message):
    with pytest.raises(zoo.ZooError, match=message):
        DenseCRF(3)(*inputs)


@pytest.mark.parametrize("argument", [{"theta_beta": 0}, {"iterations": -1}, {"appearance_weight": np.nan}])
def test_a_bad_argument_is_refused(argument):
    with pytest.raises(zoo.ZooError, match="Give"):
        DenseCRF(3, **argument)


@pytest.mark.parametrize("convert", [torch.jit.trace, torch.export.export])
def test_tracing_and_exporting_are_refused(convert):
    with pytest.raises(zoo.ZooError, match="cannot be traced"):
        convert(DenseCRF(2), (torch.rand(1, 2, 8, 8), torch.rand(1, 3, 8, 8)))
