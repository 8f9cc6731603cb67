"""The Grafana dashboards. `make dashboards` writes them to dashboards/.

Counters are summed over workers. A model's gauges are the same on every worker, so they are averaged. A dashboard's
`model` variable offers only the kinds of model that have its panels.
"""

import json
from pathlib import Path

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models.common import BigValueGraphMode, BigValueTextMode, ScaleDistribution
from grafana_foundation_sdk.models.dashboard import (
    DataSourceRef,
    DynamicConfigValue,
    Threshold,
    ThresholdsMode,
    VariableOption,
    VariableRefresh,
)

FOLDER = Path(__file__).with_name("dashboards")
SOURCE = DataSourceRef(type_val="prometheus", uid="prometheus")
JOB = 'job="$job"'
MODEL = f'{JOB}, model=~"$model"'
TERM = f'{MODEL}, term=~"$term"'


def rate(metric, by="", where=JOB):
    return f"sum by ({by}) (rate(semastream_{metric}{{{where}}}[$__rate_interval]))"


def gauge(metric, by="", where=MODEL, how="avg"):
    return f"{how} by ({by}) (semastream_{metric}{{{where}}})"


def quantile(share, metric, by=""):
    return f"histogram_quantile({share}, {rate(f'{metric}_seconds_bucket', f'le, {by}'.rstrip(', '))})"


def or_zero(expression):
    return f"({expression}) or on () vector(0)"


def with_queries(built, title, unit, about, queries):
    """`queries` maps each legend to its expression."""
    built.title(title).description(about).unit(unit).datasource(SOURCE)
    for at, (legend, expression) in enumerate(queries.items()):
        built.with_target(prometheus.Dataquery().ref_id(chr(ord("A") + at)).expr(expression).legend_format(legend))
    return built


def panel(*arguments, span=12):
    legend = common.VizLegendOptions().show_legend(True)
    return with_queries(timeseries.Panel(), *arguments).legend(legend).span(span).height(7)


def figure(title, unit, about, expression, *, red_from=None, red_below=None):
    """One number, which turns red when all is not well."""
    steps = [Threshold(color="red" if red_below is not None else "green")]
    if red_from is not None or red_below is not None:
        steps.append(Threshold(red_from, "red") if red_below is None else Threshold(red_below, "green"))
    built = with_queries(stat.Panel(), title, unit, about, {title: expression}).span(4).height(4)
    built.reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
    built.graph_mode(BigValueGraphMode.NONE).text_mode(BigValueTextMode.VALUE)
    return built.thresholds(dashboard.ThresholdsConfig().mode(ThresholdsMode.ABSOLUTE).steps(steps))


def logarithmic(built):
    return built.scale_distribution(common.ScaleDistributionConfig().type(ScaleDistribution.LOG).log(10))


def coefficients(legend):
    """A small panel for each term, so that each has a scale of its own."""
    estimate, error = (gauge(name, "class, term", TERM) for name in ("coefficient", "coefficient_standard_error"))
    bands = {f"{legend} {side}": f"{estimate} {sign} 1.96 * {error}" for side, sign in (("lower", "-"), ("upper", "+"))}
    faint = {
        "custom.lineStyle": {"fill": "dash", "dash": [4, 4]},
        "color": {"mode": "fixed", "fixedColor": "gray"},
        "custom.hideFrom": {"legend": True, "tooltip": False, "viz": False},
    }
    built = panel("$term", "none", "A coefficient, with its 95% band dashed.", {legend: estimate} | bands, span=6)
    built.override_by_regexp(".* (lower|upper)", [DynamicConfigValue(key, value) for key, value in faint.items()])
    built.legend(common.VizLegendOptions().show_legend("{{" in legend))
    return built.height(5).repeat("term").repeat_direction("h")


def board(name, rows, models=None):
    """`rows` maps each row's title to its panels. `models` is a metric that only the right kinds of model have."""
    built = dashboard.Dashboard(f"semastream: {name}").uid(f"semastream-{name}").tags(["semastream"])
    built.refresh("10s").time("now-30m", "now")
    built.link(dashboard.DashboardLink("semastream").type("dashboards").tags(["semastream"]))
    built.with_variable(variable("job", "label_values(semastream_ready, job)"))
    if models:
        built.with_variable(variable("model", f"label_values(semastream_{models}, model)"))
        terms = variable("term", f"label_values(semastream_coefficient{{{MODEL}}}, term)").multi(True).include_all(True)
        built.with_variable(terms.current(VariableOption(True, "All", "$__all")))
    numbers = iter(range(1, 1000))
    for title, panels in rows.items():
        built.with_row(dashboard.Row(title).id(next(numbers)))
        for each in panels:
            built.with_panel(each.id(next(numbers)))
    return (
        json.dumps(json.loads(JSONEncoder().encode(built.build())), ensure_ascii=False, sort_keys=True, indent=1) + "\n"
    )


def variable(name, query):
    return dashboard.QueryVariable(name).datasource(SOURCE).query(query).refresh(VariableRefresh.ON_TIME_RANGE_CHANGED)


def service():
    workers = f"count(min by (instance) (semastream_ready{{{JOB}}}) == 1)"
    stall, p99 = gauge("stalled_seconds", where=JOB, how="max"), quantile(0.99, "latency")
    rejected = f"{rate('rejected_total')} / ({rate('events_total')} > 0)"
    lost = f"sum(increase(semastream_input_expired_total{{{JOB}}}[1h]))"
    health = [
        figure("Workers ready", "none", "With both stages at work.", or_zero(workers), red_below=1),
        figure("Events", "ops", "Read from the input topic.", or_zero(rate("events_total"))),
        figure("Latency, p99", "s", "From an event to its prediction.", or_zero(f"{p99} >= 0"), red_from=10),
        figure("Longest stall", "s", "Work waiting, with none done.", or_zero(stall), red_from=120),
        figure("Rejected", "percentunit", "The share that is dead letters.", or_zero(rejected), red_from=0.01),
        figure("Input lost", "none", "Events that expired unread, in the last hour.", or_zero(lost), red_from=1),
    ]
    throughput = {"events in": rate("events_total"), "predictions, {{model}}": rate("predictions_total", "model")}
    rejects = {"in all": rate("rejected_total"), "{{reason}}": rate("rejected_total", "reason") + " > 0"}
    lag = {"{{stage}}": gauge("lag_offsets", "stage", JOB, "sum")}
    flow = [
        panel("Throughput", "ops", "Committed, over all workers.", throughput).min(0),
        panel(
            "Latency",
            "s",
            "From an event's timestamp to its prediction's commit.",
            {"p50": quantile(0.5, "latency"), "p99": p99},
        ).min(0),
        panel("Lag", "short", "In offsets: events for the router, packets of events for the updater.", lag).min(0),
        panel("Rejects", "ops", "Dead letters, by reason.", rejects).min(0),
    ]
    hits = rate("cache_lookups_total", "model", f'{JOB}, result="hit"') + " / " + rate("cache_lookups_total", "model")
    age = {"{{instance}}": gauge("snapshot_age_seconds", "instance", JOB, "max")}
    restarts = {
        f"{what}, {{{{stage}}}}": f"sum by (stage) (increase(semastream_{what}_total{{{JOB}}}[$__rate_interval]))"
        for what in ("rebalances", "interruptions")
    }
    state = [
        panel("Cache hits", "percentunit", "A miss is a read from Redis.", {"{{model}}": hits}).min(0).max(1),
        panel("Snapshot age", "s", "The oldest change that Redis does not have.", age).min(0),
        panel("Redis time", "s", "p99 of one round trip.", {"{{operation}}": quantile(0.99, "redis", "operation")}),
        panel(
            "Rebalances and interruptions", "short", "An interruption is a restart after a passing fault.", restarts
        ).min(0),
    ]
    return board("service", {"Is all well?": health, "Flow": flow, "State": state})


def error_sum(predictor, where=JOB):
    return rate("prediction_error_total", "model", f'{where}, predictor="{predictor}"')


def model_health():
    ratio = f"{error_sum('individual', MODEL)} / {error_sum('population', MODEL)}"
    return [
        figure("Events learned", "short", "By the chosen model.", gauge("model_events")),
        figure("Individuals", "short", "In the chosen model.", gauge("model_individuals")),
        figure(
            "Error",
            "none",
            "The mean loss of its predictions.",
            f"{error_sum('individual', MODEL)} / {rate('scored_total', 'model', MODEL)}",
        ),
        figure(
            "Against a stranger",
            "percentunit",
            "Its error, over that of the population's prediction.",
            ratio,
            red_from=1.01,
        ),
        figure(
            "Events held",
            "short",
            "Implausible, and not learned so far.",
            or_zero(gauge("model_held_events")),
            red_from=1,
        ),
        figure("Warnings", "none", "`semastream summary` prints them.", or_zero(gauge("model_warnings")), red_from=1),
    ]


def all_models():
    scored = rate("scored_total", "model")
    coverage = {"{{model}}": f"{rate('covered_total', 'model')} / {scored}", "nominal": "vector(0.95)"}
    held = {
        "in all": or_zero(rate("held_total")),
        "{{model}}, {{reason}}": rate("held_total", "model, reason") + " > 0",
    }
    about_error = "Each model's mean loss. Models of one response and family can be compared."
    return [
        panel("Prediction error", "none", about_error, {"{{model}}": f"{error_sum('individual')} / {scored}"}, span=8),
        panel("Interval coverage", "percentunit", "Of the 95% intervals that are for a response.", coverage, span=8),
        panel("Held events", "ops", "`semastream held` lists the latest.", held, span=8).min(0),
    ]


def models():
    variances = {
        "{{term}} | {{group}}": gauge("group_variance", "group, term") + " > 0",
        "Residual": gauge("variance", where=f'{MODEL}, term="(Residual)"'),
    }
    change = {"{{parameter}}": gauge("convergence", "parameter") + " > 0"}
    fit = [
        logarithmic(panel("Variance components", "none", "Of every grouping factor, and of the residual.", variances)),
        logarithmic(panel("Convergence", "sci", "The mean change of the parameters, per event.", change)),
    ]
    rows = {"Is $model well?": model_health(), "All models": all_models(), "The fit of $model": fit}
    mixed_models = f'convergence{{{JOB}, parameter="fixed"}}'
    return board("models", rows | {"Fixed effects": [coefficients("estimate")]}, mixed_models)


def mixtures():
    shares = {"class {{class}}": gauge("class_share", "class")}
    candidates = {
        title: {"{{classes}} classes, start {{start}}": gauge(f"candidate_{title.lower()}", "classes, start")}
        for title in ("sAIC", "sBIC")
    }
    classes = [
        panel("Class shares", "percentunit", "Of the candidate that serves the predictions.", shares, span=8).min(0),
        *(
            panel(title, "none", "Of each candidate. Lower is better.", own, span=8)
            for title, own in candidates.items()
        ),
    ]
    rows = {"Is $model well?": model_health(), "Classes": classes, "Coefficients": [coefficients("class {{class}}")]}
    return board("mixtures", rows, f"class_share{{{JOB}}}")


FILES = {"service.json": service(), "models.json": models(), "mixtures.json": mixtures()}

if __name__ == "__main__":
    for name, text in FILES.items():
        (FOLDER / name).write_text(text, encoding="utf-8")
