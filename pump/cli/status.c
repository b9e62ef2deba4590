/* The command `status`. It works on the state folder, and asks a running pump only who is connected. */
#include <stdio.h>

#include "common/base/folder_lock.h"
#include "common/base/log.h"
#include "common/base/units.h"
#include "pump/cli/admin_socket.h"
#include "pump/cli/commands.h"
#include "pump/server/pairing.h"
#include "pump/standing/order_store.h"
#include "pump/standing/part_store.h"

#define MINUTE_FORMAT "%F %R"

/* Returns the pump's list of connected devices, which is empty if it cannot be asked. */
static char *print_process(const char *state)
{
	char *connected = NULL;
	int error = admin_socket_call(state, ADMIN_CONNECTED, NULL, &connected);
	g_autofree char *host = error ? folder_current_other_host(state) : NULL;
	g_autofree char *shown = host ? printable(host) : NULL;
	if (!error)
		puts("The pump is running.");
	else if (host)
		printf("The pump runs on the host %s; ask there for who is connected.\n", shown);
	else if (error == -ECONNREFUSED)
		puts("The pump is not running, so no standing order is being carried out.");
	else
		printf("The pump does not answer: %s.\n", g_strerror(-error));
	return connected ? connected : g_strdup("");
}

static void add_cost(void *cost, const struct held_file *held)
{
	*(uint64_t *)cost += held->sums.cost;
}

static void print_lease(const struct order_store *store, const struct standing_lease *lease)
{
	uint64_t number = lease->target.lease, cost = 0;
	part_store_each_file(store->db, number, add_cost, &cost);
	struct changed_totals changed = part_store_changed_totals(store->db, number);
	g_autofree char *url = printable(lease->target.url), *trouble = order_store_trouble(store, number);
	g_autoptr(GBytes) fill = order_store_fill(store, number);
	printf("    %s  holds %s", url, format_size(cost).text);
	if (changed.files)
		printf("; %" PRIu64 " %s (%s) to collect", changed.files,
		       changed.files == 1 ? "file" : "files", format_size(changed.bytes).text);
	if (fill)
		printf("; to be filled");
	else if (lease->is_paused)
		printf("; paused, as it is behind a metered link");
	if (*trouble && order_store_left(store)) {
		g_autofree char *shown = printable(trouble);
		printf("; %s", shown);
	}
	putchar('\n');
}

static void print_terms(const struct order_store *store)
{
	const struct standing_terms *terms = &store->terms;
	int64_t left = order_store_left(store);
	g_autofree char *since = format_time(left, MINUTE_FORMAT);
	g_autofree char *until = format_time(MIN(left, INT64_MAX - terms->away) + terms->away, MINUTE_FORMAT);
	if (!terms->lease_count)
		printf("ended; it lasted %s", format_duration(terms->away).text);
	else if (left)
		printf("away since %s; ends %s", since, until);
	else
		printf("begins when the device leaves, and lasts %s", format_duration(terms->away).text);
	puts(terms->flags & STANDING_ENABLED || !terms->lease_count ? ""
								    : "; staging is off, so it only renews");
	for (uint32_t i = 0; i < terms->lease_count; i++)
		print_lease(store, &terms->leases[i]);
}

/* Returns whether there is an order in the folder. */
static bool print_order(const char *name, const char *folder)
{
	if (!order_store_exists(folder))
		return false;
	struct order_store *store;
	g_autofree char *why = NULL;
	printf("  %s  ", name);
	if (order_store_open_reader(folder, &store, &why)) {
		g_autofree char *shown = printable(why);
		puts(shown);
		return true;
	}
	print_terms(store);
	order_store_close(store);
	return true;
}

static unsigned print_orders(const char *state, const GArray *devices)
{
	unsigned count = 0;
	for (guint i = 0; i < devices->len; i++) {
		const struct paired_device *device = &g_array_index(devices, struct paired_device, i);
		g_auto(GStrv) folders = device_folders(state, pairing_device_id(device->key));
		for (char **folder = folders; *folder && !device->revoked; folder++)
			count += print_order(device->name, *folder);
	}
	return count;
}

int command_status(const struct arguments *arguments, char **why)
{
	g_autoptr(GArray) devices = NULL;
	int error = pairing_devices(arguments->state, &devices, why);
	if (error)
		return error;
	g_autofree char *connected = print_process(arguments->state);
	puts("\nDevices");
	if (!print_devices(devices, connected, "  "))
		puts("  none; 'stagefs-pump invite' makes an invitation");
	puts("\nVolumes");
	if (!print_volumes(arguments->state, "  "))
		puts("  none; no folder has been served");
	puts("\nStanding orders");
	if (!print_orders(arguments->state, devices))
		puts("  none");
	return 0;
}
