"""Masked sums and commitments, by themselves."""

import itertools
import os
import random
from fractions import Fraction

import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.ciphers.modes import CTR
from scipy import stats

from protocol.blind import commitments, fixed_point, masks
from protocol.blind.keystream import Keystream, derive

LABEL = masks.attempt_label(b"market", b"run", 1, 1)


def group(size, label=LABEL, older=lambda k: k % 3 == 2):
    """By default, every third member has no running masks."""
    rng = random.Random(size)
    secrets = {f"A{k}": X25519PrivateKey.from_private_bytes(rng.randbytes(32)) for k in range(size)}
    keys = {
        name: secret.public_key().public_bytes_raw() if older(k) else masks.fresh_key(secret)
        for k, (name, secret) in enumerate(secrets.items())
    }
    digest = masks.group_digest(keys.values())
    return [
        masks.Masks(secrets[name], map(keys.get, others), label, digest, size, keys[name])
        for name, others in masks.neighbours(keys).items()
    ]


def whole(frame):
    return [
        int.from_bytes(frame[k : k + 16], "little", signed=True) for k in range(0, len(frame), 16)
    ]


def secret(place=0):
    return Keystream(place.to_bytes(32))


@pytest.mark.parametrize("size", [1, 2, 3, 41, 42, 130])
def test_the_masks_cancel_to_the_bit(size):
    rng = np.random.default_rng(size)
    vectors = rng.normal(size=(size, 50)) * 10.0 ** rng.integers(-22, 15, (size, 50))
    vectors[rng.random(vectors.shape) < 0.2] = 0.0
    frames = [each.hide(7, vectors[k], secret(k)) for k, each in enumerate(group(size))]
    bare = [
        whole(fixed_point.encode(vector, size, secret(k).read(16 * 50)).tobytes())
        for k, vector in enumerate(vectors)
    ]
    total = fixed_point.add(frames)
    assert whole(total) == [sum(column) for column in zip(*bare, strict=True)]
    for vector, numbers in zip(vectors, bare, strict=True):
        for value, number in zip(vector.tolist(), numbers, strict=True):
            assert abs(Fraction(number, 2**64) - Fraction(value)) <= max(
                np.spacing(abs(value)), 2**-64
            )
    assert fixed_point.decode(total) == pytest.approx([n / 2**64 for n in whole(total)], 1e-15, 0)


@pytest.mark.parametrize("value", [0.0, 1.0, -3.7e9])
def test_a_masked_frame_looks_uniform(value):
    frame = group(3)[0].hide(1, np.full(4096, value), secret())
    table = np.frombuffer(frame, np.uint8).reshape(-1, 16)
    assert (
        min(stats.chisquare(np.bincount(column, minlength=256)).pvalue for column in table.T) > 1e-4
    )
    alone = group(1)[0].hide(1, np.full(4096, value), secret())
    assert stats.chisquare(np.bincount(np.frombuffer(alone, np.uint8), minlength=256)).pvalue < 1e-9


@pytest.mark.parametrize("older", [lambda k: False, lambda k: True])
def test_no_two_rounds_or_attempts_share_a_mask(older):
    other = masks.attempt_label(b"market", b"run", 1, 2)
    first, zeros = group(3, LABEL, older)[0], np.zeros(64)
    frames = [first.hide(n, zeros, secret()) for n in (1, 2)] + [
        group(3, other, older)[0].hide(1, zeros, secret())
    ]
    assert len({number for frame in frames for number in whole(frame)}) == 3 * 64
    with pytest.raises(ValueError, match="one vector only"):
        first.hide(2, zeros + 1, secret())


def test_a_round_is_the_nonce_of_chacha20():
    stream, nonce = secret(5), bytes(8) + (9).to_bytes(8, "little")
    stream.at(3, bytes(100))
    fresh = Cipher(algorithms.ChaCha20((5).to_bytes(32), nonce), None).encryptor()
    assert stream.at(9, bytes(100)) == fresh.update(bytes(100))


def test_the_bits_below_a_large_terms_precision_are_random():
    words = fixed_point.encode(np.full(2000, 2.0**40), 3, os.urandom(16 * 2000))
    lowest = [number - 2**104 for number in whole(words.tobytes())]
    assert 0 <= min(lowest) < 2**48 < 0.9 * 2**52 < max(lowest) < 2**52
    assert 800 < sum(number % 2 for number in lowest) < 1200


@pytest.mark.parametrize("value", [4e18, -4e18, np.inf, np.nan])
def test_a_value_out_of_range_is_an_error(value):
    with pytest.raises(OverflowError):
        group(3)[0].hide(1, np.array([0.0, value]), secret())


def test_a_large_group_is_a_ring_of_mutual_neighbours():
    keys = {f"A{k}": k.to_bytes(32) for k in range(200)}
    ring = masks.neighbours(keys)
    assert {len(set(others)) for others in ring.values()} == {masks.RING_NEIGHBOURS}
    assert all(name in ring[other] for name, others in ring.items() for other in others)
    assert set(masks.neighbours(keys | {"A199": bytes([1] * 32)})["A0"]) != set(ring["A0"])


def test_commitments_add_up_as_their_values_do():
    values, blindings = [5, 0, -12, 7], [random.Random(k).getrandbits(512) for k in range(4)]
    points = list(map(commitments.commit, values, blindings))
    assert all(map(commitments.is_point, [commitments.H, *points]))
    frames = [
        each.hide_scalars(1, [value, blinding], commitments.ORDER)
        for each, value, blinding in zip(group(4), values, blindings, strict=True)
    ]
    value, blinding = masks.add_scalars(frames, commitments.ORDER)
    assert value == 0
    assert (
        commitments.total(points)
        == commitments.commit(0, blinding)
        != commitments.commit(1, blinding)
    )
    assert commitments.times(-3, points[0]) == commitments.commit(-15, -3 * blindings[0])
    assert commitments.total([points[0], commitments.times(0, points[1])]) == points[0]


@pytest.mark.parametrize("ulps", [0, 1, 30])
def test_vectors_are_added_with_every_carry(ulps):
    edges = [0, 1, 2**32 - 1, 2**64 - 1, 2**64 - 2**32, 2**96 - 1, 2**128 - 1, 3**80]
    columns = list(itertools.product(edges, repeat=3))
    vectors = [
        b"".join(n.to_bytes(16, "little") for n in row) for row in zip(*columns, strict=True)
    ]
    batches = [memoryview(bytearray(b"".join(part))) for part in (vectors[:1], vectors[1:])]
    total = fixed_point.add_batches(batches, len(vectors[0]), ulps)
    wanted = [(sum(column) + ulps) % 2**128 for column in columns]
    assert [number % 2**128 for number in whole(total)] == wanted
    words = np.frombuffer(vectors[0], "<u8").copy()
    fixed_point.add_to(words, vectors[1])
    assert words.tobytes() == fixed_point.add(vectors[:2])


def test_frames_are_what_the_protocol_says_in_plain_arithmetic():
    secrets = [X25519PrivateKey.from_private_bytes(bytes([8 * k] * 32)) for k in range(1, 10)]
    secrets.sort(key=masks.fresh_key)
    # It stands in the middle, with marked and unmarked keys on either side.
    keys = [masks.fresh_key(each) for each in secrets]
    keys[1::2] = [each.public_key().public_bytes_raw() for each in secrets[1::2]]
    own, key, others = secrets[4], keys[4], keys[:4] + keys[5:]

    def pair_key(other, purpose):
        shared = own.exchange(X25519PublicKey.from_public_bytes(other))
        return derive(shared, purpose + LABEL + b"digest" + min(key, other) + max(key, other))

    running = {
        other: Cipher(
            algorithms.AES(pair_key(other, b"dadp running mask\0")), CTR(bytes(16))
        ).encryptor()
        for other in others
        if other[-1] >= 128
    }

    def masked(values, round_, width, running):
        for other in others:
            nonce = bytes(8) + round_.to_bytes(8, "little")
            by_round = Cipher(algorithms.ChaCha20(pair_key(other, b"dadp mask\0"), nonce), None)
            cipher = running.get(other) or by_round.encryptor()
            drawn = (int.from_bytes(cipher.update(bytes(width)), "little") for _ in values)
            values = [v + m if key < other else v - m for v, m in zip(values, drawn, strict=True)]
        return values

    hiding = masks.Masks(own, others, LABEL, b"digest", 9, key)
    for round_, length in enumerate([1, 100, 100, 1600, 14, 12_000, 1]):
        values = [-1, 0, 5] * length  # of 2^-23, so small that no bit is filled at random
        frame = hiding.hide(round_, np.array(values) * 2.0**-23, secret())
        wanted = masked([n << 41 for n in values], round_, 16, running)
        assert [n % 2**128 for n in whole(frame)] == [n % 2**128 for n in wanted]
    order, scalars = commitments.ORDER, [-7, 0, 2**511]
    assert hiding.hide_scalars(9, scalars, order) == b"".join(
        (n % order).to_bytes(32, "little") for n in masked(scalars, 9, 64, {})
    )


def test_a_negative_number_is_the_complement_of_its_size():
    sizes = np.array([0.0, 2.0**-70, 2.0**-64, 0.5, 1.0, 3.0, 2.0**52 + 1, 2.0**60])
    for noise in (bytes(16 * len(sizes)), os.urandom(16 * len(sizes))):
        up, down = (whole(fixed_point.encode(s * sizes, 1, noise).tobytes()) for s in (1, -1))
        assert down == [-number for number in up]
