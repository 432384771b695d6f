"""`python -m hdfe_models` fits a simulated panel and prints a regression table."""

import sys

import hdfe_models as hm


def main() -> None:
    panel = hm.simulate(workers=20_000, firms=800, jobs=100)
    effects = ("worker", "worker + firm", "worker + firm + job")
    fits = [hm.model(f"lnw ~ age + tenure | {absorbed}", panel).fit(cluster="firm") for absorbed in effects]
    truth = ", ".join(f"{name} {panel.attrs['slopes'][name]}" for name in fits[0].params.index)
    text = hm.table(fits, caption="Log wages in a simulated panel", notes=f"True slopes: {truth}.", digits=4).as_text()
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))


if __name__ == "__main__":
    main()
