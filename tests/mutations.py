"""Seeded mutations of saved fits, signed again. Run as a script, it loads them under caps."""

import copy
import hashlib
import json
import random
import sys
import warnings
from pathlib import Path

import lbsurv

ODD = [
    *(None, True, 0, -1, 2, 0.5, 10**400, 1e308, float("nan"), float("inf"), "", "x", "nan"),
    *("lse", "bemw", "cluster", "category", "object", "Int64", "../../etc/passwd", "a" * 5000),
    *([], [[]], [1, 2], ["x"], {}, {"x": 1}, {"sigma": "x"}, [10**9] * 3),
    *(
        {"type": kind, "value": value}
        for kind in ("decimal", "period", "duration", "array", "timestamp", "dict", "set")
        for value in ("x", "1e999999999", [], ["2020", "dateutil//etc/passwd"])
    ),
]
PIECES = [
    *("x", "age", "site", "k", "text", "big", "tall", "many", "print", "exit", "9", "999999999"),
    *("'a'", "None", ".", "`x`", "np.pi", "__import__('os')", "open('marker', 'w')", "9e999"),
]
SHAPES = [
    *("({} + {})**{}", "{} ~ {}", "{} * {}", "{}:{}", "{} / {}", "{} | {}", "{{{} ** {} ** {}}}"),
    *("I({} * {})", "I({} << {})", "I({} % {})", "I({} @ {})", "I([{}] * {})", "I({} > {})"),
    *("bs({}, df={})", "bs({}, degree={})", "poly({}, {})", "cr({}, knots={})", "Q({})"),
    *("hashed({}, {})", "C({}, levels={})", "C({}, {})", "pd.cut({}, {})", "np.power({}, {})"),
    *("np.where({}, {}, {})", "np.round({}, {})", "np.isin({}, {}, kind='table')", "lag({}, {})"),
    *("x.map({})", "x.fillna({})", "scale({}, {})", "center({})", "np.log({}, {})", "abs({})"),
]
CONSTANTS = {
    "k": 10**9,
    "big": 10**300,
    "text": "%999999999d" + "a" * 20_000,
    "print": None,
    "exit": None,
    "tall": {"type": "array", "value": [{"type": "list", "value": [1]}] * 3000},
    "many": {"type": "list", "value": [1.5] * 3000},
}


def signed(document):
    sections = {name: document.get(name) for name in ("model", "data", "estimate")}
    plain = json.loads(json.dumps(sections), parse_int=float, parse_float=lambda t: float(t) + 0.0)
    text = json.dumps(plain, sort_keys=True, separators=(",", ":"))
    return json.dumps(document | {"sha256": hashlib.sha256(text.encode()).hexdigest()})


def term(rng, depth=2):
    if not depth or rng.random() < 0.25:
        return rng.choice(PIECES)
    return rng.choice(SHAPES).format(*(term(rng, depth - 1) for _ in range(3)))


def change_a_field(document, rng):
    node = document[rng.choice(["model", "data", "estimate"])]
    while node:
        key = rng.choice(list(node) if isinstance(node, dict) else range(len(node)))
        if isinstance(node[key], dict | list) and node[key] and rng.random() < 0.75:
            node = node[key]
        elif rng.random() < 0.2:
            del node[key]
            return
        else:
            node[key] = copy.deepcopy(rng.choice(ODD))
            return


def mutated(text, seed):
    rng, document = random.Random(seed), json.loads(text)
    model, choice = document["model"], rng.random()
    if choice < 0.45:
        for _ in range(rng.randint(1, 2)):
            change_a_field(document, rng)
    elif choice < 0.55:
        place = rng.randrange(len(model["formula"]))
        letters = "".join(rng.choices("~`'\"(){}[]*^.,\\\n\0 x0", k=rng.randint(0, 3)))
        model["formula"] = model["formula"][:place] + letters + model["formula"][place + 1 :]
    else:
        code = term(rng)
        # The large ones are slow to sign, so only some files have those that they do not use.
        model["constants"] |= {k: v for k, v in CONSTANTS.items() if k in code or not seed % 7}
        model |= rng.choice(
            [
                {"formula": f"Surv(time, cens) ~ {code}"},
                {"formula": f"Surv(time, {code}) ~ x"},
                {"ancillary": {"sigma": code}},
                {"formula": "Surv(time, cens) ~ ."},
            ]
        )
        document["data"]["dot"] = ["x", f"x`) + {code} ~ (`x"][: rng.randint(1, 2)]
    return signed(document)


def main(originals, seeds):
    """Prints how many opened. Any other outcome than a result or an InputError ends the run."""
    import resource
    import signal

    texts = [path.read_text() for path in originals]
    lbsurv.load(originals[0])
    with open("/proc/self/statm") as file:
        in_use = int(file.read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + 2**30,) * 2)
    path, effects, opened = Path("mutant.json").resolve(), [], 0

    def audit(event, args):
        writes = event == "open" and set(str(args[1])) & set("wax+") and str(args[0]) != str(path)
        if writes or event.startswith(
            ("subprocess", "socket", "os.system", "os.exec", "os.remove")
        ):
            effects.append((event, args))

    sys.addaudithook(audit)
    warnings.simplefilter("ignore", lbsurv.FitWarning)
    for seed in seeds:
        path.write_text(mutated(texts[seed % len(texts)], seed))
        print(seed, file=sys.stderr, flush=True)
        signal.setitimer(signal.ITIMER_PROF, 10)
        try:
            opened += lbsurv.load(path).nobs > 0
        except lbsurv.InputError as error:
            assert "damaged" not in str(error) or "trusted=True" not in str(error), error
            assert not any(isinstance(e, MemoryError) for e in causes(error)), error
        assert not effects, effects
    print(opened)


def causes(error):
    while error:
        yield error
        error = error.__cause__


if __name__ == "__main__":
    sys.dont_write_bytecode = True
    main([Path(name) for name in sys.argv[3:]], range(int(sys.argv[1]), int(sys.argv[2])))
