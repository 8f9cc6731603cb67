"""The Grafana dashboards. `make dashboards` writes them to dashboards/.

Counters are summed over workers. A model's gauges are the same on every worker, so they are averaged. A dashboard's
`model` variable offers only the kinds of model that have its panels.
"""

import json
from pathlib import Path

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, timeseries, trend
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models.common import BigValueGraphMode, BigValueTextMode, ScaleDistribution, VisibilityMode
from grafana_foundation_sdk.models.dashboard import (
    DataSourceRef,
    DataTransformerConfig,
    DynamicConfigValue,
    Threshold,
    ThresholdsMode,
    VariableOption,
    VariableRefresh,
)
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

FOLDER = Path(__file__).with_name("dashboards")
SOURCE = DataSourceRef(type_val="prometheus", uid="${datasource}")
JOB = 'job="$job"'
MODEL = f'{JOB}, model=~"$model"'
TERM = f'{MODEL}, term=~"$term"'
DASHED = {"custom.lineStyle": {"fill": "dash", "dash": [4, 4]}, "color": {"mode": "fixed", "fixedColor": "gray"}}


def rate(metric, by="", where=JOB):
    return f"sum by ({by}) (rate(semastream_{metric}{{{where}}}[$__rate_interval]))"


def gauge(metric, by="", where=MODEL, how="avg"):
    return f"{how} by ({by}) (semastream_{metric}{{{where}}})"


def quantile(share, metric, by=""):
    return f"histogram_quantile({share}, {rate(f'{metric}_seconds_bucket', f'le, {by}'.rstrip(', '))})"


def in_last_hour(metric):
    """`increase` misses what a new worker counted before its first scrape, so a new series counts whole."""
    series = f"semastream_{metric}{{{JOB}}}"
    return f"sum(({series} unless {series} offset 1h) or increase({series}[1h]))"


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


def coefficients(legend, *, anytime=False):
    """A small panel for each term, so that each has a scale of its own."""
    estimate, error = (gauge(name, "class, term", TERM) for name in ("coefficient", "coefficient_standard_error"))
    bands = {f"{legend} {side}": f"{estimate} {sign} 1.96 * {error}" for side, sign in (("lower", "-"), ("upper", "+"))}
    faint = DASHED | {"custom.hideFrom": {"legend": True, "tooltip": False, "viz": False}}
    about = "A coefficient, with its 95% band dashed."
    if anytime:
        bands["at any time: {{side}} bound"] = gauge("coefficient_anytime", "term, side", TERM)
        about += " That band is for one look. The orange one holds however often you look: use it for an A/B test."
    built = panel("$term", "none", about, {legend: estimate} | bands, span=6)
    orange = {"mode": "fixed", "fixedColor": "orange"}
    built.override_by_regexp("at any time.*", [DynamicConfigValue("color", orange)])
    built.override_by_regexp(".* (lower|upper)$", [DynamicConfigValue(key, value) for key, value in faint.items()])
    built.legend(common.VizLegendOptions().show_legend("{{" in legend))
    return built.height(5).repeat("term").repeat_direction("h")


def board(name, rows, models=None):
    """`rows` maps each row's title to its panels. `models` is a metric that only the right kinds of model have."""
    built = dashboard.Dashboard(f"semastream: {name}").uid(f"semastream-{name}").tags(["semastream"])
    built.refresh("10s").time("now-30m", "now")
    built.link(dashboard.DashboardLink("semastream").type("dashboards").tags(["semastream"]))
    built.with_variable(dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus"))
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
    lost = in_last_hour("input_expired_total")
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
    return board("service", {"Is all well?": health, "Flow": flow, "State": state, "Late outcomes": outcomes()})


def outcomes():
    waiting = {what: or_zero(rate(f"{what}_total")) for what in ("requests", "outcomes")}
    labelled = {"windows closed {{by}}": or_zero(rate("labelled_total", "by"))}
    overdue = {"overdue {{topic}}": or_zero(gauge("windows_overdue_seconds", "topic", JOB, "max"))}
    return [
        panel(
            "Requests and outcomes", "ops", "A window closes with an outcome, the default or none.", waiting | labelled
        ),
        panel("Windows overdue", "s", "How long ago the oldest open window ended.", overdue).min(0),
    ]


ERROR = gauge("recent_error", where=f'{MODEL}, predictor="model"')
RULES = gauge("recent_error", "predictor", f'{MODEL}, predictor!="model"')


def model_health():
    about_rule = "Its recent error, over that of the best simple rule."
    return [
        figure("Events learned", "short", "By the chosen model.", gauge("model_events")),
        figure("Individuals", "short", "In the chosen model.", gauge("model_individuals")),
        figure("Error", "none", "Of its recent predictions: RMSE, or log loss for yes or no.", ERROR),
        figure("Against the best rule", "percentunit", about_rule, f"{ERROR} / min({RULES})", red_from=1.05),
        figure(
            "Events held",
            "short",
            "Implausible, and not learned so far.",
            or_zero(gauge("model_held_events")),
            red_from=1,
        ),
        figure("Warnings", "none", "`semastream summary` prints them.", or_zero(gauge("model_warnings")), red_from=1),
    ]


def calibration():
    """The one panel whose x is not time. Each query gives a column of one table, with a row for each tenth."""
    about = "The mean response in each tenth of the recent predictions. It should follow the diagonal."
    built = trend.Panel().title("Calibration").description(about).datasource(SOURCE).x_field("predicted")
    columns = {"A": ("predicted", "predicted"), "B": ("observed", "observed"), "C": ("predicted", "diagonal")}
    for name, (mean, _) in columns.items():
        expression = gauge("calibration_curve", "tenth", f'{MODEL}, mean="{mean}"')
        built.with_target(prometheus.Dataquery().ref_id(name).expr(expression).format(PromQueryFormat.TABLE).instant())
    names = {f"Value #{name}": column for name, (_, column) in columns.items()}
    steps = {
        "merge": {},
        "organize": {"excludeByName": {"Time": True, "tenth": True}, "renameByName": names},
        "sortBy": {"sort": [{"field": "predicted"}]},
    }
    for step, options in steps.items():
        built.with_transformation(DataTransformerConfig(id_val=step, options=options))
    built.override_by_name("diagonal", [DynamicConfigValue(key, value) for key, value in DASHED.items()])
    built.override_by_name("predicted", [DynamicConfigValue("custom.axisLabel", "predicted")])
    return (
        built.legend(common.VizLegendOptions().show_legend(True)).show_points(VisibilityMode.ALWAYS).span(6).height(7)
    )


def scores():
    errors = {"{{predictor}}": f"scalar({ERROR}) / {RULES}"}
    about_errors = "The model's error over each rule's. Below 100% the model is better."
    about_checks = "Coverage should be 0.95, calibration and dispersion 1, and autocorrelation 0."
    none = 'label_replace(vector(0), "code", "none", "", "")'
    warnings = {"{{code}}": f"{gauge('warning', 'code', how='max')} or on () {none}"}
    return [
        panel("Against simple rules", "percentunit", about_errors, errors, span=6),
        calibration(),
        panel("Checks", "none", about_checks, {"{{name}}": gauge("score", "name")}, span=6),
        panel("Warnings by code", "none", "`semastream summary` says what to change.", warnings, span=6).min(0),
    ]


def model_rows():
    return {"Is $model well?": model_health(), "Recent predictions of $model": scores()}


def all_models():
    scored = rate("scored_total", "model")
    errors = rate("prediction_error_total", "model", f'{JOB}, predictor="individual"')
    coverage = {"{{model}}": f"{rate('covered_total', 'model')} / {scored}", "nominal": "vector(0.95)"}
    held = {
        "in all": or_zero(rate("held_total")),
        "{{model}}, {{reason}}": rate("held_total", "model, reason") + " > 0",
    }
    about_error = "Mean absolute error, or log loss. To choose between models, use `semastream compare`."
    return [
        panel("Prediction error", "none", about_error, {"{{model}}": f"{errors} / {scored}"}, span=8),
        panel("Interval coverage", "percentunit", "Of the 95% intervals that are for a response.", coverage, span=8),
        panel("Held events", "ops", "`semastream held` lists the latest.", held, span=8).min(0),
    ]


def models():
    variances = {
        "{{term}} | {{group}}": gauge("group_variance", "group, term") + " > 0",
        "{{term}}": gauge("variance", "term", f'{MODEL}, term=~".(Drift|Residual)."'),
    }
    change = {"{{parameter}}": gauge("convergence", "parameter") + " > 0"}
    fit = [
        logarithmic(
            panel("Variance components", "none", "Of every grouping factor, the drift and the residual.", variances)
        ),
        logarithmic(panel("Convergence", "sci", "The mean change of the parameters, per event.", change)),
    ]
    rows = model_rows() | {"All models": all_models(), "The fit of $model": fit}
    mixed_models = f'convergence{{{JOB}, parameter="fixed"}}'
    return board("models", rows | {"Fixed effects": [coefficients("estimate", anytime=True)]}, mixed_models)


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
    rows = model_rows() | {"Classes": classes, "Coefficients": [coefficients("class {{class}}")]}
    return board("mixtures", rows, f"class_share{{{JOB}}}")


FILES = {"service.json": service(), "models.json": models(), "mixtures.json": mixtures()}

if __name__ == "__main__":
    for name, text in FILES.items():
        (FOLDER / name).write_text(text, encoding="utf-8")
