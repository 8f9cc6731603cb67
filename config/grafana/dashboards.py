"""The two Grafana dashboards. `make dashboards` writes them to dashboards/.

Counters are summed over workers. A model's gauges are the same on every worker, so they are averaged.
"""

import json
from pathlib import Path

from grafana_foundation_sdk.builders import dashboard, prometheus, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models.dashboard import DataSourceRef, DynamicConfigValue, VariableRefresh

FOLDER = Path(__file__).with_name("dashboards")
SOURCE = DataSourceRef(type_val="prometheus", uid="prometheus")
JOB = 'job="$job"'
MODEL = f'{JOB}, model=~"$model"'


def rate(metric, by="", where=JOB):
    return f"sum by ({by}) (rate(semastream_{metric}{{{where}}}[$__rate_interval]))"


def gauge(metric, by, where=MODEL, how="avg"):
    return f"{how} by ({by}) (semastream_{metric}{{{where}}})"


def quantile(share, metric, by=""):
    return f"histogram_quantile({share}, {rate(f'{metric}_seconds_bucket', f'le, {by}'.rstrip(', '))})"


def panel(title, unit, about, queries):
    """`queries` maps each legend to its expression."""
    built = timeseries.Panel().title(title).description(about).unit(unit).datasource(SOURCE).span(12).height(8)
    for at, (legend, expression) in enumerate(queries.items()):
        built.with_target(prometheus.Dataquery().ref_id(chr(ord("A") + at)).expr(expression).legend_format(legend))
    return built


def board(name, panels, **variables):
    built = dashboard.Dashboard(f"semastream: {name}").uid(f"semastream-{name}").tags(["semastream"])
    built.refresh("10s").time("now-30m", "now")
    for variable, query in {"job": "label_values(semastream_ready, job)", **variables}.items():
        built.with_variable(
            dashboard.QueryVariable(variable)
            .datasource(SOURCE)
            .query(query)
            .refresh(VariableRefresh.ON_TIME_RANGE_CHANGED)
        )
    for number, each in enumerate(panels, start=1):
        built.with_panel(each.id(number))
    return (
        json.dumps(json.loads(JSONEncoder().encode(built.build())), indent=1, ensure_ascii=False, sort_keys=True) + "\n"
    )


def service():
    hits = rate("cache_lookups_total", "model", f'{JOB}, result="hit"')
    flow = {"events in": rate("events_total"), "predictions, {{model}}": rate("predictions_total", "model")}
    restarts = {
        f"{what}, {{{{stage}}}}": f"sum by (stage) (increase(semastream_{what}_total{{{JOB}}}[$__rate_interval]))"
        for what in ("rebalances", "interruptions")
    }
    panels = [
        panel("Throughput", "ops", "Committed, over all workers.", flow),
        panel(
            "Latency",
            "s",
            "From an event's timestamp to the commit of its prediction.",
            {"p50": quantile(0.5, "latency"), "p99": quantile(0.99, "latency")},
        ),
        panel(
            "Lag",
            "short",
            "In offsets: events for the router, packets of events for the updater.",
            {"{{stage}}": gauge("lag_offsets", "stage", JOB, "sum")},
        ),
        panel("Rejects", "ops", "Dead letters, by reason.", {"{{reason}}": rate("rejected_total", "reason") + " > 0"}),
        panel(
            "Cache hits",
            "percentunit",
            "A miss is a read from Redis.",
            {"{{model}}": f"{hits} / {rate('cache_lookups_total', 'model')}"},
        ),
        panel(
            "Snapshot age",
            "s",
            "The oldest change that Redis does not have.",
            {"{{instance}}": gauge("snapshot_age_seconds", "instance", JOB, "max")},
        ),
        panel("Redis time", "s", "p99 of one round trip.", {"{{operation}}": quantile(0.99, "redis", "operation")}),
        panel("Rebalances and interruptions", "short", "An interruption is a restart after a passing fault.", restarts),
    ]
    return board("service", panels)


def models():
    scored = rate("scored_total", "model", MODEL)
    error = f"{rate('prediction_error_total', 'model, predictor', MODEL)} / on (model) group_left {scored}"
    estimate, spread = (gauge(metric, "model, class, term") for metric in ("coefficient", "coefficient_standard_error"))
    bands = {"{{term}} ({{class}})": estimate} | {
        f"{{{{term}}}} ({{{{class}}}}) {side}": f"{estimate} {sign} 1.96 * {spread}"
        for side, sign in (("lower", "-"), ("upper", "+"))
    }
    faint = {
        "custom.lineStyle": {"fill": "dash", "dash": [4, 4]},
        "color": {"mode": "fixed", "fixedColor": "gray"},
        "custom.hideFrom": {"legend": True, "tooltip": False, "viz": False},
    }
    coefficients = panel("Coefficients", "none", "With their 95% bands, dashed.", bands)
    coefficients.override_by_regexp(
        ".* (lower|upper)", [DynamicConfigValue(key, value) for key, value in faint.items()]
    )
    panels = [
        panel(
            "Prediction error", "none", "Mean absolute error, or log loss for a binary model.", {"{{predictor}}": error}
        ),
        panel(
            "Interval coverage",
            "percentunit",
            "Of a linear model's 95% intervals.",
            {"covered": f"{rate('covered_total', 'model', MODEL)} / {scored}"},
        ),
        coefficients,
        panel(
            "Variance components",
            "none",
            "Of the random effects and the residual.",
            {"{{term}}": gauge("variance", "model, term")},
        ),
        panel(
            "Convergence",
            "sci",
            "The mean change of the parameters, per event.",
            {"{{parameter}}": gauge("convergence", "model, parameter")},
        ),
        panel(
            "Class shares",
            "percentunit",
            "Of a mixture's serving candidate.",
            {"class {{class}}": gauge("class_share", "model, class")},
        ),
        *(
            panel(
                title,
                "none",
                "Lower is better.",
                {"{{classes}} classes, start {{start}}": gauge(f"candidate_{title.lower()}", "model, classes, start")},
            )
            for title in ("sAIC", "sBIC")
        ),
    ]
    return board("models", panels, model=f"label_values(semastream_model_events{{{JOB}}}, model)")


FILES = {"service.json": service(), "models.json": models()}

if __name__ == "__main__":
    for name, text in FILES.items():
        (FOLDER / name).write_text(text, encoding="utf-8")
