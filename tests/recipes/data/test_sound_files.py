"""Recordings in any format are read to their end, and labelled by their folders or names."""

import io
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile
import torch

from torchsal_recipes.data.sequences import Speech, speech
from torchsal_recipes.data.sequences.audio import read_sound

RATE = 48000
TIME = np.arange(RATE) / RATE
# Half a second of each pitch, so that a missing end shows. The noise varies an MP3's bit rate.
SOUND = 0.4 * np.sin(2 * np.pi * np.where(TIME < 0.5, 500, 1500) * TIME)
SOUND += np.random.default_rng(0).normal(0, 0.05, RATE) * (TIME < 0.3)


class Pipe:
    """Cannot seek, so a writer cannot go back to fill in the length."""

    def __init__(self):
        self.contents = b""

    def write(self, data):
        self.contents += bytes(data)
        return len(data)


def by_ffmpeg(container, codec, pipe=False, **options):
    target = Pipe() if pipe else "encoded"
    with av.open(target, "w", format=container, options=options) as box:
        stream = box.add_stream(codec, rate=RATE, layout="stereo")
        stream.bit_rate = 128_000
        both = np.stack([0 * SOUND, SOUND]).astype(np.float32)
        frame = av.AudioFrame.from_ndarray(both, format="fltp", layout="stereo")
        frame.rate, frame.pts = RATE, 0
        for packet in [*stream.encode(frame), *stream.encode(None)]:
            box.mux(packet)
    return target.contents if pipe else Path(target).read_bytes()


def by_libsndfile(container, **options):
    soundfile.write(stream := io.BytesIO(), SOUND, RATE, format=container, **options)
    return stream.getvalue()


def headerless_mp3(mode):
    contents = by_libsndfile("MP3", bitrate_mode=mode, compression_level=0.5)
    return contents[contents.index(contents[:2], 100) :]


def flac_without_length():
    contents = bytearray(by_libsndfile("FLAC"))
    contents[22:42] = bytes(20)  # the count of samples, and their checksum
    return bytes(contents)


def wav_without_length():
    contents = by_libsndfile("WAV")
    return contents[:4] + (36).to_bytes(4, "little") + contents[8:40] + bytes(4) + contents[44:]


SNDFILE = {"au": "AU", "caf": "CAF", "w64": "W64", "rf64": "RF64", "sph": "NIST", "voc": "VOC"}
SNDFILE |= {"wav": "WAV", "aiff": "AIFF", "flac": "FLAC", "ogg": "OGG", "mp3": "MP3"}
WRITERS = {f"a.{suffix}": lambda x=name: by_libsndfile(x) for suffix, name in SNDFILE.items()} | {
    "constant.mp3": lambda: headerless_mp3("CONSTANT"),
    "variable.mp3": lambda: headerless_mp3("VARIABLE"),
    "tagged.mp3": lambda: headerless_mp3("VARIABLE") + b"TAG" + bytes(125),
    "pipe.mp3": lambda: by_ffmpeg("mp3", "libmp3lame", pipe=True),
    "pipe.flac": flac_without_length,
    "pipe.opus": lambda: by_ffmpeg("ogg", "libopus", pipe=True),
    "pipe.webm": lambda: by_ffmpeg("webm", "libopus", pipe=True),
    "pipe.m4a": lambda: by_ffmpeg("mp4", "aac", pipe=True, movflags="frag_keyframe+empty_moov"),
    "a.m4a": lambda: by_ffmpeg("ipod", "aac"),
    "web.m4a": lambda: by_ffmpeg("ipod", "aac", movflags="faststart"),
    "misnamed.mp3": lambda: by_ffmpeg("ipod", "aac"),
    "a.aac": lambda: by_ffmpeg("adts", "aac"),
    "a.oga": lambda: by_ffmpeg("ogg", "flac"),
    "a.webm": lambda: by_ffmpeg("webm", "libopus"),
    "a.wma": lambda: by_ffmpeg("asf", "wmav2"),
    "a.wv": lambda: by_ffmpeg("wv", "wavpack"),
    "a.ac3": lambda: by_ffmpeg("ac3", "ac3"),
    "pipe.wav": lambda: by_ffmpeg("wav", "pcm_s16le", pipe=True),
    "pipe.caf": lambda: by_ffmpeg("caf", "pcm_s16be", pipe=True),
    "zero.wav": wav_without_length,
}


def pitch(sound):
    return np.abs(np.fft.rfft(sound, 8000)).argmax()


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_is_read_to_its_end(name, capfd):
    contents, file = WRITERS[name](), Path(name)
    file.write_bytes(contents)
    sound = read_sound(file).numpy()
    # Codecs pad to whole frames, by less than a tenth of a second.
    assert 7800 <= len(sound) <= 8800
    assert (pitch(sound[1000:3000]), pitch(sound[5500:7500])) == (500, 1500)
    assert len(read_sound(file, max_seconds=0.25)) == 2000
    assert not capfd.readouterr().err


@pytest.mark.parametrize("name", ["a.flac", "pipe.flac", "a.m4a", "web.m4a", "a.aac"])
def test_a_cut_that_ffmpeg_notices_is_named(name):
    contents = WRITERS[name]()
    Path(name).write_bytes(contents[: int(0.67 * len(contents))])
    with pytest.raises(ValueError, match=f"{name} is damaged or cut short"):
        read_sound(Path(name))


@pytest.mark.parametrize("container", ["MP3", "OGG"])
def test_files_that_were_joined_are_read_past_the_first(container):
    (file := Path(f"a.{container}")).write_bytes(
        by_libsndfile(container) + by_libsndfile(container)
    )
    assert 15800 <= len(read_sound(file)) <= 17000


def write_sounds(*names, seconds=0.1):
    for name in names:
        (file := Path("sounds", name)).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(file, np.sin(np.arange(int(8000 * seconds)) * 0.3), 8000)


def found(**options):
    layout = Speech("sounds", **options).layout
    return "".join(layout.names), *(len(layout.splits.get(x, ())) for x in ("train", "val", "test"))


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("{letter}/{speaker}{take}.wav", ("abc", 36, 0, 6)),
        ("{split}/{letter}/{speaker}{take}.wav", ("abc", 24, 6, 12)),
        ("{digit}_{speaker}_{take}.wav", ("0123456789", 12, 0, 30)),
        ("{speaker}/{digit}_{speaker}_{take}.wav", ("0123456789", 12, 0, 30)),
        ("{digit}/{digit}_{speaker}_{take}.wav", ("0123456789", 12, 0, 30)),
        ("{split}/{digit}_{speaker}_{take}.wav", ("0123456789", 24, 6, 12)),
        ("{letter}/{digit}_{speaker}_{take}.wav", ("abc", 12, 0, 30)),
        ("{split}/{letter}/{digit}_{speaker}_{take}.wav", ("abc", 24, 6, 12)),
        ("{letter}/1_{speaker}_{take}.wav", ("abc", 36, 0, 6)),
    ],
)
def test_labels_come_from_folders_or_from_names(pattern, expected):
    splits = ["train"] * 4 + ["dev", "test", "test"]
    write_sounds(
        *(
            pattern.format(digit=digit, letter=letter, speaker=speaker, take=take, split=split)
            for digit, letter in enumerate("abc")
            for speaker in ("ann", "bob")
            for take, split in enumerate(splits)
        )
    )
    assert found() == expected


def test_folders_and_names_that_disagree_need_a_choice():
    write_sounds(*(f"{'eo'[n % 2]}/{n}_ann_{take}.wav" for n in range(4) for take in range(10)))
    with pytest.raises(ValueError, match=r"ambiguous.*--data\.layout names"):
        found()
    assert (found(layout="classes"), found(layout="names")) == (
        ("eo", 32, 0, 8),
        ("0123456789", 20, 0, 20),
    )


def test_one_long_recording_is_named_before_any_is_decoded(monkeypatch, capsys):
    write_sounds(*(f"{name}/{at}.wav" for name in "ab" for at in range(5)))
    write_sounds("a/lecture.wav", seconds=60)
    with monkeypatch.context() as patch:
        patch.delattr(speech, "read_sound")
        with pytest.raises(ValueError, match=r"a/lecture\.wav \(60\.0 s\).*--data\.max_seconds"):
            Speech("sounds").setup("fit")
    data = Speech("sounds", max_seconds=0.5)
    data.setup("fit")
    assert "Cut 1 recording to 0.5 s: sounds/a/lecture.wav" in capsys.readouterr().out
    assert max(len(x) for (x, _), _ in data.train_dataloader()) <= 1.25 * 51


def test_a_fit_prints_its_classes_first_and_gives_their_number_to_the_model(command, no_figures):
    write_sounds(*(f"word {name}/{at}.wav" for name in "abcdefghijkl" for at in range(5)))
    fit = "fit", "speech/fa", "--data.root=sounds", "--model.widths=[4]", "--trainer.max_epochs=1"
    status, output = command(*fit)
    assert status == 0
    before_training = output.out[: output.out.index("epoch 1")]
    assert "Found 12 classes" in before_training
    assert "word l      4     1" in before_training
    assert (
        len(torch.load("runs/speech-fa-1/last.ckpt")["state_dict"]["readout.synapses.weight"]) == 12
    )


@pytest.mark.parametrize(("seconds", "has_checkpoint"), [(25, False), (60, True)])
def test_a_long_recording_that_can_work_is_only_named(seconds, has_checkpoint, capsys):
    write_sounds(*(f"{digit}_s_{take}.wav" for digit in "01" for take in (0, 5)))
    write_sounds("1_s_6.wav", seconds=seconds)
    data = Speech("sounds", augment=False)
    if has_checkpoint:
        data.load_state_dict(Speech("sounds").state_dict())
    data.setup("fit")
    assert f"1_s_6.wav ({seconds}.0 s)" in capsys.readouterr().out
    assert max(len(x) for (x, _), _ in data.train_dataloader()) > 99 * seconds
