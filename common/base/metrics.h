/* Prometheus' text format. Names and help are literals; only a label's value may come from outside. */
#pragma once

#include <glib.h>

#define METRICS_CONTENT_TYPE "text/plain; version=0.0.4; charset=utf-8"

/* Heads a family of samples. It is a counter if its name ends in "_total", and otherwise a gauge. */
void metrics_family(GString *out, const char *name, const char *help);

/* One sample of the family above it. `label` is NULL for none. */
void metrics_sample(GString *out, const char *name, const char *label, const char *label_value, double value);

/* A family with one plain sample. */
void metrics_single(GString *out, const char *name, const char *help, double value);
