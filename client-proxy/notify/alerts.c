#include "client-proxy/notify/alerts.h"

#include "client-proxy/notify/session_bus.h"
#include "client-proxy/writeback/conflicts.h"
#include "client-proxy/writeback/unsent.h"
#include "common/base/log.h"
#include "common/base/units.h"

#define REVIEW_DELAY SECOND /* so that a burst of conflicts makes one notification */
enum { REFUSED_REMEMBERED_MAX = 100 };

enum alert_topic { ALERT_CONFLICT, ALERT_REFUSAL, ALERT_NO_LINK, ALERT_TOPICS };
G_STATIC_ASSERT((int)ALERT_TOPICS == (int)NOTIFICATION_TOPICS);

struct alerts {
	struct alerts_parts parts;
	struct session_bus *bus;
	struct timer timer;
	int64_t conflict_time;	/* conflicts_latest_time at the last review */
	GHashTable *refused;	/* the paths that were refused at the last review */
	int64_t unlinked_since; /* when there came to be unsent changes and no link, or 0 */
	bool told_of_no_link;
};

G_GNUC_PRINTF(4, 5)
static void raise_alert(struct alerts *alerts, enum alert_topic topic, const char *title, const char *format,
			...)
{
	if (!settings_values(alerts->parts.settings)->notify_enabled)
		return;
	va_list arguments;
	va_start(arguments, format);
	g_autofree char *raw_body = g_strdup_vprintf(format, arguments);
	va_end(arguments);
	g_autofree char *raw_summary = g_strdup_printf("%s in %s", title, alerts->parts.mountpoint);
	g_autofree char *summary = printable(raw_summary), *body = printable(raw_body);
	session_bus_notify(alerts->bus, topic, summary, body);
}

static char *and_more(unsigned others)
{
	return others ? g_strdup_printf(" (and %u more)", others) : g_strdup("");
}

static void review_conflicts(struct alerts *alerts)
{
	int64_t before = alerts->conflict_time;
	alerts->conflict_time = conflicts_latest_time(alerts->parts.log);
	if (alerts->conflict_time <= before)
		return;
	g_autoptr(GArray) conflicts = conflicts_load(alerts->parts.log);
	const struct conflict *newest =
		conflicts->len ? &g_array_index(conflicts, struct conflict, conflicts->len - 1) : NULL;
	if (!newest || newest->time <= before)
		return;
	g_autofree char *more = and_more(conflicts->len - 1);
	raise_alert(alerts, ALERT_CONFLICT, "Conflict", "%s: %s%s. Run 'stagefs conflicts'.", newest->path,
		    newest->words, more);
}

struct refusal_review {
	GHashTable *before, *now;
	char *news; /* about the first path that was not refused before */
};

static void note_refused(void *context, const char *path, int error)
{
	struct refusal_review *review = context;
	if (!review->news && !g_hash_table_contains(review->before, path))
		review->news = g_strdup_printf("%s: %s", path, g_strerror(error));
	g_hash_table_add(review->now, g_strdup(path));
}

static GHashTable *new_path_set(void)
{
	return g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
}

static void review_refusals(struct alerts *alerts)
{
	g_autoptr(GHashTable) before = alerts->refused;
	alerts->refused = new_path_set();
	struct refusal_review review = {before, alerts->refused, NULL};
	unsigned count =
		unsent_each_refused(alerts->parts.log, REFUSED_REMEMBERED_MAX, note_refused, &review);
	if (!review.news)
		return;
	g_autofree char *news = review.news, *more = and_more(count - 1);
	raise_alert(alerts, ALERT_REFUSAL, "Change refused",
		    "%s%s. The change is kept on this laptop. Run 'stagefs unsent'.", news, more);
}

static void review(void *context);

static void review_link(struct alerts *alerts)
{
	unsigned count = unsent_changes(alerts->parts.log);
	if (!count || link_is_up(alerts->parts.link)) {
		alerts->unlinked_since = 0;
		alerts->told_of_no_link = false;
		return;
	}
	int64_t now = clock_now(), patience = settings_values(alerts->parts.settings)->notify_unsent_after;
	alerts->unlinked_since = alerts->unlinked_since ? alerts->unlinked_since : now;
	int64_t waited = now - alerts->unlinked_since;
	if (alerts->told_of_no_link || !patience)
		return;
	if (waited < patience) {
		timer_within(&alerts->timer, alerts->parts.loop, MIN(patience - waited, HOUR), review,
			     alerts);
		return;
	}
	alerts->told_of_no_link = true;
	raise_alert(alerts, ALERT_NO_LINK, "Unsent changes",
		    "%u change%s (%s) %s only on this laptop. The desktop has been out of reach for %s: %s",
		    count, count == 1 ? "" : "s", format_size(unsent_bytes(alerts->parts.log)).text,
		    count == 1 ? "is" : "are", format_duration(waited).text,
		    link_down_reason(alerts->parts.link));
}

static void review(void *context)
{
	review_conflicts(context);
	review_refusals(context);
	review_link(context);
}

static void review_soon(void *context)
{
	struct alerts *alerts = context;
	timer_within(&alerts->timer, alerts->parts.loop, REVIEW_DELAY, review, alerts);
}

struct alerts *alerts_new(const struct alerts_parts *parts)
{
	struct session_bus *bus = session_bus_new(parts->loop);
	if (!bus)
		return NULL;
	struct alerts *alerts = g_new(struct alerts, 1);
	*alerts = (struct alerts){.parts = *parts,
				  .bus = bus,
				  .conflict_time = conflicts_latest_time(parts->log),
				  .refused = new_path_set()};
	/* The sender's observers also hear of every change of the link and of the settings. */
	sender_watch(parts->sender, review_soon, alerts);
	return alerts;
}

void alerts_free(struct alerts *alerts)
{
	review_conflicts(alerts);
	sender_unwatch(alerts->parts.sender, alerts);
	timer_stop(&alerts->timer);
	session_bus_free(alerts->bus);
	g_hash_table_unref(alerts->refused);
	g_free(alerts);
}
