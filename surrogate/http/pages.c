#include <inttypes.h>

#include "common/base/metrics.h"
#include "common/base/units.h"
#include "surrogate/http/handlers.h"

#define METRIC(name) "stagefs_surrogate_" name

static const char PAGE_START[] =
	"<!doctype html>\n<html lang=en><meta charset=utf-8>\n"
	"<meta name=viewport content='width=device-width, initial-scale=1'>\n"
	"<meta name=color-scheme content='light dark'><link rel=icon href='data:,'>\n"
	"<title>stagefs surrogate</title>\n<style>\n"
	"body { font: 1rem/1.5 system-ui, sans-serif; max-width: 34rem; margin: 2rem auto; padding: 0 1rem "
	"}\n"
	"table, meter { width: 100% } table { border-collapse: collapse } meter { height: 1.5rem }\n"
	"th, td { padding: .4rem 0; border-bottom: 1px solid #8884 }\n"
	"th { text-align: left; font-weight: normal } td { text-align: right }\n"
	"</style>\n<h1>stagefs surrogate</h1>\n"
	"<p>This machine keeps encrypted copies of files for laptops nearby. It cannot read them.\n";

G_GNUC_PRINTF(3, 4) static void add_row(GString *page, const char *title, const char *format, ...)
{
	va_list arguments;
	va_start(arguments, format);
	g_string_append_printf(page, "<tr><th scope=row>%s<td>", title);
	g_string_append_vprintf(page, format, arguments);
	g_string_append_c(page, '\n');
	va_end(arguments);
}

static void add_figures(GString *page, struct service *service)
{
	const struct surrogate_options *options = service->options;
	const struct traffic *traffic = &service->traffic;
	struct registry_stats stats = registry_stats(service->registry);
	g_string_append_printf(page,
			       "<p><meter aria-label='Space in use' value=%" PRIu64 " max=%" PRIu64
			       "></meter>\n<table>\n",
			       stats.used, stats.capacity);
	add_row(page, "Space in use", "%s of %s", format_size(stats.used).text,
		format_size(stats.capacity).text);
	add_row(page, "Clients", "%" PRIu64 " of %u", stats.clients, options->clients);
	add_row(page, "Clients short of space", "%" PRIu64, stats.starved);
	add_row(page, "Blobs", "%" PRIu64, stats.blobs);
	add_row(page, "Received", "%s", format_size(traffic->bytes[INBOUND]).text);
	add_row(page, "Served", "%s", format_size(traffic->bytes[OUTBOUND]).text);
	add_row(page, "Quota", "%s", format_size(options->quota).text);
	add_row(page, "Lease", "%s", format_duration(options->lease).text);
	add_row(page, "Access", "%s", options->token ? "needs a token" : "open to all");
	add_row(page, "Running for", "%s", format_duration(clock_now() - service->started).text);
	g_string_append(page, "</table>\n");
}

enum MHD_Result handle_status(struct exchange *exchange)
{
	const char *url = exchange->service->options->public_url;
	g_autofree char *shown = g_markup_escape_text(url ? url : "URL", -1);
	g_autoptr(GString) page = g_string_new(PAGE_START);
	add_figures(page, exchange->service);
	g_string_append_printf(page,
			       "<p>To use it, run <code>stagefs surrogate add %s</code>%s.\n"
			       "<p><a href=metrics>Metrics</a> &middot; version " STAGEFS_VERSION "\n",
			       shown, url ? "" : " with this page's address");
	return exchange_reply(exchange, "text/html; charset=utf-8", page->str, page->len);
}

enum MHD_Result handle_health(struct exchange *exchange)
{
	return exchange_reply(exchange, TYPE_TEXT, "ok\n", 3);
}

enum MHD_Result handle_metrics(struct exchange *exchange)
{
	struct service *service = exchange->service;
	const struct traffic *traffic = &service->traffic;
	struct registry_stats stats = registry_stats(service->registry);
	const struct {
		const char *name, *help;
		uint64_t value;
	} figures[] = {
		{METRIC("clients"), "Registrations.", stats.clients},
		{METRIC("addresses"), "Addresses with a registration.", stats.addresses},
		{METRIC("clients_short_of_space"), "Clients lately refused their fair share.", stats.starved},
		{METRIC("blobs"), "Blobs held, counted once for each holder.", stats.blobs},
		{METRIC("used_bytes"), "Disk that the blobs take.", stats.used},
		{METRIC("reserved_bytes"), "Disk set aside for uploads under way.", stats.reserved},
		{METRIC("capacity_bytes"), "The capacity, or less if the disk is short.", stats.capacity},
		{METRIC("quota_bytes"), "The most for one client.", service->options->quota},
		{METRIC("connections"), "Open connections.", traffic->connections},
		{METRIC("uptime_seconds"), "Time since the start.",
		 (clock_now() - service->started) / SECOND},
		{METRIC("requests_total"), "Requests begun.", traffic->requests},
		{METRIC("received_bytes_total"), "Bytes of request bodies.", traffic->bytes[INBOUND]},
		{METRIC("sent_bytes_total"), "Bytes of blobs and lists sent.", traffic->bytes[OUTBOUND]},
		{METRIC("served_blobs_total"), "Blobs asked for and found.", traffic->blobs_served},
		{METRIC("missed_blobs_total"), "Blobs asked for and not found.", traffic->blobs_missed},
		{METRIC("evicted_blobs_total"),
		 "Blobs taken from clients that were idle or above their share.", stats.evicted},
		{METRIC("expired_leases_total"), "Leases that ran out.", stats.expired},
		{METRIC("timeouts_total"), "Requests cut off for being too slow.", traffic->timeouts},
	};
	g_autoptr(GString) text = g_string_new(NULL);
	for (size_t i = 0; i < G_N_ELEMENTS(figures); i++)
		metrics_single(text, figures[i].name, figures[i].help, (double)figures[i].value);
	metrics_family(text, METRIC("refusals_total"), "Requests refused.");
	for (enum refusal_kind kind = NOT_REFUSED + 1; kind < REFUSAL_KINDS; kind++)
		metrics_sample(text, METRIC("refusals_total"), "reason", refusal_word(kind),
			       (double)traffic->refusals[kind]);
	return exchange_reply(exchange, METRICS_CONTENT_TYPE, text->str, text->len);
}
