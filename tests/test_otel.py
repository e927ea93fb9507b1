import copy
import csv
import sys

import pytest
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

import ftguard
from ftguard import otel
from tests.redundancy.helpers import in_turn


def test_events_reach_the_current_span_and_a_counter():
    spans, reader = InMemorySpanExporter(), InMemoryMetricReader()
    tracing, metering = TracerProvider(), MeterProvider(metric_readers=[reader])
    tracing.add_span_processor(SimpleSpanProcessor(spans))
    fetch = ftguard.retry(on=OSError, wait=0, name="fetch")(
        in_turn(OSError("secret"), "inside", OSError("secret"), "outside")
    )
    with ftguard.subscribe(otel.listener(meter_provider=metering)):
        with tracing.get_tracer("test").start_as_current_span("request"):
            fetch("secret")
        fetch("secret")

    labels = {
        "ftguard.guard": "fetch",
        "ftguard.technique": "retry",
        "ftguard.kind": "retry",
        "error.type": "OSError",
    }
    ((event,),) = [span.events for span in spans.get_finished_spans()]
    assert event.name == "ftguard.retry"
    assert dict(event.attributes) == {**labels, "ftguard.attempt": 1, "ftguard.wait": 0}
    (metric,) = reader.get_metrics_data().resource_metrics[0].scope_metrics[0].metrics
    (point,) = metric.data.data_points
    assert (metric.name, point.value, dict(point.attributes)) == ("ftguard.events", 2, labels)
    tracing.shutdown()
    metering.shutdown()


def test_the_type_of_an_error_has_its_module():
    reader = InMemoryMetricReader()
    metering = MeterProvider(metric_readers=[reader])
    with ftguard.subscribe(otel.listener(meter_provider=metering)):
        ftguard.retry(on=Exception, wait=0)(in_turn(csv.Error(), copy.Error(), None))()
    (metric,) = reader.get_metrics_data().resource_metrics[0].scope_metrics[0].metrics
    kinds = {point.attributes["error.type"] for point in metric.data.data_points}
    assert kinds == {"_csv.Error", "copy.Error"}
    metering.shutdown()


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "opentelemetry.trace", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[otel\]"'):
        otel.listener()
