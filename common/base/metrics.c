#include "common/base/metrics.h"

void metrics_family(GString *out, const char *name, const char *help)
{
	g_string_append_printf(out, "# HELP %s %s\n# TYPE %s %s\n", name, help, name,
			       g_str_has_suffix(name, "_total") ? "counter" : "gauge");
}

static void append_label_value(GString *out, const char *bytes)
{
	g_autofree char *text = g_utf8_make_valid(bytes, -1);
	for (const char *c = text; *c; c++) {
		if (*c == '\\' || *c == '"' || *c == '\n')
			g_string_append_c(out, '\\');
		g_string_append_c(out, *c == '\n' ? 'n' : *c);
	}
}

void metrics_sample(GString *out, const char *name, const char *label, const char *label_value, double value)
{
	g_string_append(out, name);
	if (label) {
		g_string_append_printf(out, "{%s=\"", label);
		append_label_value(out, label_value);
		g_string_append(out, "\"}");
	}
	char number[G_ASCII_DTOSTR_BUF_SIZE];
	g_string_append_printf(out, " %s\n", g_ascii_formatd(number, sizeof number, "%.16g", value));
}

void metrics_single(GString *out, const char *name, const char *help, double value)
{
	metrics_family(out, name, help);
	metrics_sample(out, name, NULL, NULL, value);
}
