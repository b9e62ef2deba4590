/* Writes Prometheus' text format. Only label values are escaped, so names and help must be literals. */
#pragma once

#include <glib.h>

#define METRICS_CONTENT_TYPE "text/plain; version=0.0.4; charset=utf-8"

/* Writes the HELP and TYPE lines. The type is counter if the name ends in "_total", and otherwise gauge. */
void metrics_family(GString *out, const char *name, const char *help);

/* One sample of the family above it. `label` is NULL for none. */
void metrics_sample(GString *out, const char *name, const char *label, const char *label_value, double value);

/* A family with one plain sample. */
void metrics_single(GString *out, const char *name, const char *help, double value);
