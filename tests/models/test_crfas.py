import signal

import lightning
import pytest
import safetensors.torch
import torch
import torch.nn.functional as F

import zoo
from tests.models.support import fit_on_batch
from tests.support import SMALL, python, small_model
from zoo.utils.text import dump_yaml


@pytest.fixture
def recipe(tmp_path):
    content = {
        "model": "crfas",
        "arguments": SMALL["crfas"] | {"alone": 0.25},
        "data": {"batch_size": 2, "crop_size": 32, "epoch_size": 12},
        "optimizer": {"lr": 0.01, "schedule": "linear"},
        "trainer": {"max_steps": 12, "precision": "32-true", "accelerator": "cpu"},
    }
    (tmp_path / "crfas.yaml").write_text(dump_yaml(content))
    return tmp_path / "crfas.yaml"


def batch():
    masks = torch.randint(5, (2, 64, 64))
    masks[:, :10] = 255
    return {"image": torch.rand(2, 3, 64, 64), "mask": masks}


def steps_taken(run):
    """Return how many steps the generator's and the discriminator's optimiser have taken."""
    checkpoint = torch.load(run / "checkpoints" / "last.ckpt", weights_only=True)
    return [
        max(int(state["step"]) for state in optimizer["state"].values()) for optimizer in checkpoint["optimizer_states"]
    ]


def test_a_step_follows_equations_6_and_7_in_turn():
    model, by_hand = (small_model("crfas", adversarial_weight=0.7, l1_weight=0.4) for _ in range(2))
    model.configure_model()
    by_hand.configure_model()
    by_hand.train().load_state_dict(model.state_dict())
    data = batch()
    fit_on_batch(model, data)

    images, masks, discriminator = data["image"], data["mask"], by_hand.discriminator
    labelled = (masks != 255)[:, None]
    logits = by_hand(images)
    condition = (images - model.mean) / model.std
    truth = F.one_hot(masks.clamp(max=4)).permute(0, 3, 1, 2) * labelled.float()
    generated = logits.softmax(dim=1) * labelled
    real, fake = (discriminator(condition, maps).sigmoid() for maps in (truth, generated.detach()))
    (-(real.log().mean() + (1 - fake).log().mean()) / 2).backward()
    torch.optim.Adam(discriminator.parameters(), 2e-4, (0.5, 0.99)).step()
    loss = F.cross_entropy(logits, masks, ignore_index=255) + 0.4 * (truth - generated).abs().sum() / labelled.sum()
    (loss - 0.7 * discriminator(condition, generated).sigmoid().log().mean()).backward()

    for (name, found), expected in zip(model.named_parameters(), by_hand.parameters(), strict=True):
        if name.startswith("discriminator"):
            assert (found - expected).abs().median() < 1e-6, name
        else:
            assert (found.grad - expected.grad).norm() < 0.01 * expected.grad.norm() + 1e-7, name


@pytest.mark.parametrize("crf", [True, False])
@pytest.mark.parametrize("adversarial", [True, False])
def test_each_part_can_be_switched_off(crf, adversarial):
    model, data = small_model("crfas", crf=crf, adversarial=adversarial), batch()
    trainer = fit_on_batch(model, data)
    assert len(trainer.optimizers) == (2 if adversarial else 1)
    is_refined = not torch.equal(model.eval()(data["image"]), model.unary(data["image"]))
    assert is_refined is crf


def test_trains_in_mixed_precision():
    model = small_model("crfas")
    fit_on_batch(model, batch(), precision="bf16-mixed")
    assert model.crf.kernel_weights.grad.abs().min() > 0


def test_limits_schedule_and_resume_count_one_step_per_batch(recipe, dataset, tmp_path):
    steps, rates = [], []

    class InterruptOnce(lightning.Callback):
        def on_train_batch_start(self, trainer, *_):
            steps.append(trainer.global_step)
            if trainer.global_step == 7:
                signal.raise_signal(signal.SIGINT)

        def on_train_batch_end(self, trainer, *_):
            rates.append([optimizer.param_groups[0]["lr"] for optimizer in trainer.optimizers])

    folder = tmp_path / "run"
    with pytest.raises(KeyboardInterrupt):
        zoo.fit(recipe, dataset, folder, trainer={"callbacks": [InterruptOnce()]})
    zoo.fit(recipe, dataset, folder, resume=True, trainer={"callbacks": [InterruptOnce()]})
    assert steps == list(range(12))
    linear_decay = 1 - torch.arange(12) / 12
    torch.testing.assert_close(torch.tensor(rates), linear_decay.outer(torch.tensor([0.01, 2e-4])))
    assert steps_taken(folder) == [12, 9]


def test_a_saved_model_has_no_discriminator_and_fine_tuning_makes_one(recipe, dataset, tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    model = zoo.fit(recipe, dataset, first)
    assert not any("discriminator" in name for name in safetensors.torch.load_file(first / "model.safetensors"))
    assert type(model).load_from_checkpoint(first / "checkpoints" / "last.ckpt").discriminator
    zoo.fit("finetune", dataset, second, start_from=first, **{"trainer.max_steps": 4, "data.crop_size": 32})
    assert steps_taken(second) == [4, 3]


def test_a_crf_can_join_or_leave_trained_weights(tmp_path):
    model, images = small_model("crfas", crf=False), torch.rand(1, 3, 32, 32)
    joined = zoo.load(zoo.save(model, tmp_path / "without"), crf=True)
    assert joined.crf is not None
    assert torch.equal(joined.unary(images), model(images))
    assert torch.equal(zoo.load(zoo.save(joined, tmp_path / "with"), crf=False)(images), model(images))


@pytest.mark.slow
def test_two_processes_keep_both_networks_alike(recipe, dataset, tmp_path):
    script = tmp_path / "train.py"
    script.write_text(f"""
import lightning, torch, zoo

class Keep(lightning.Callback):
    def on_train_end(self, trainer, model):
        torch.save([tensor.data for tensor in model.parameters()], {str(tmp_path)!r} + f"/{{trainer.global_rank}}.pt")

zoo.fit({str(recipe)!r}, {str(dataset)!r}, {str(tmp_path / "run")!r}, trainer={{"devices": 2, "callbacks": Keep()}})
""")
    done = python(script)
    assert done.returncode == 0, done.stderr
    torch.testing.assert_close(*(torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1)), rtol=0, atol=0)
    assert steps_taken(tmp_path / "run") == [12, 9]


def test_a_trainer_setting_for_one_optimiser_is_explained(recipe, dataset, tmp_path):
    with pytest.raises(zoo.ZooError, match="Lightning refuses"):
        zoo.fit(recipe, dataset, tmp_path / "run", **{"trainer.accumulate_grad_batches": 2})
