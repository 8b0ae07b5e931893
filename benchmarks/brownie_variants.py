"""Vandergoot's sixteen models with errors, from a new process, against sixteen TMB fits of the best of them."""

import sys

from peers import model_file, run, show, tmb


def fit_them() -> None:
    import walleye_ad as wa
    from walleye_ad.examples.brownie_models import variants

    fits = wa.fit_all(variants(wa.load(model_file("brownie_erie"))).values())
    assert len(fits) == 16
    assert all(fit.converged and fit.table("natural_mortality")["se"].notna().all() for fit in fits)


def main() -> None:
    rows = []
    for turn in range(1, 4):
        theirs = 16 * tmb("brownie_erie")["total"]
        _, ours, memory = run([sys.executable, __file__, "fit"], environment={"WALLEYE_AD_CACHE": "off"})
        rows.append(
            {
                "Round": turn,
                "TMB, already compiled": f"{theirs:.1f} s",
                "This library": f"{ours:.1f} s ({theirs / ours:.2f}x), {memory:.2f} GB",
            }
        )
    show("Sixteen fits with errors. Ours includes starting Python, importing and compiling", rows)


if __name__ == "__main__":
    fit_them() if sys.argv[1:] else main()
