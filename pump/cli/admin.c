/* The commands `invite`, `devices`, `revoke` and `metrics`. */
#include <stdio.h>
#include <string.h>

#include "common/base/folder_lock.h"
#include "common/base/log.h"
#include "common/base/state_folder.h"
#include "pump/cli/admin_socket.h"
#include "pump/cli/commands.h"
#include "pump/server/pairing.h"
#include "pump/staging/ticket_db.h"
#include "pump/standing/order_store.h"

int load_pump_identity(const char *state, struct identity **identity, char **why)
{
	g_autofree char *path = g_build_filename(state, "identity", NULL);
	int error = state_folder_check(state, 0, "--state", why);
	return error ? error : identity_load(path, identity, why);
}

static int guess_address(const char *state, struct endpoint *address, char **why)
{
	g_autofree char *listening = NULL;
	int error = pairing_address(state, &listening, why);
	if (!listening || !endpoint_parse_partial(listening, PUMP_PORT, address))
		*address = (struct endpoint){.port = PUMP_PORT};
	if (!address->host[strspn(address->host, "0.:")])
		g_strlcpy(address->host, g_get_host_name(), sizeof address->host);
	return error;
}

int command_invite(const struct arguments *arguments, char **why)
{
	struct identity *identity;
	int error = load_pump_identity(arguments->state, &identity, why);
	if (error)
		return error;
	struct invitation invitation;
	memcpy(invitation.pump_key, identity_public_key(identity), sizeof invitation.pump_key);
	identity_free(identity);
	struct endpoint address = arguments->address;
	if (!*address.host)
		error = guess_address(arguments->state, &address, why);
	if (!error)
		error = pairing_invite(arguments->state, clock_wall() + arguments->expires, invitation.token,
				       why);
	if (error)
		return error;
	g_strlcpy(invitation.host, address.host, sizeof invitation.host);
	invitation.port = address.port;
	g_autofree char *text = invitation_format(&invitation);
	puts(text);
	return 0;
}

char *format_time(int64_t time, const char *format)
{
	g_autoptr(GDateTime) moment = g_date_time_new_from_unix_local(time / SECOND);
	return moment ? g_date_time_format(moment, format) : g_strdup("?");
}

unsigned print_devices(const GArray *devices, const char *connected, const char *indent)
{
	unsigned count = 0;
	int width = 0;
	for (guint i = 0; i < devices->len; i++) {
		const struct paired_device *device = &g_array_index(devices, struct paired_device, i);
		width = MAX(width, device->revoked ? 0 : (int)strlen(device->name));
	}
	for (guint i = 0; i < devices->len; i++) {
		const struct paired_device *device = &g_array_index(devices, struct paired_device, i);
		g_autofree char *paired = format_time(device->paired, "%F");
		g_autofree char *seen = format_time(device->seen, "last connected %F");
		g_autofree char *line = g_strdup_printf(CONNECTED_LINE, pairing_device_id(device->key));
		if (device->revoked)
			continue;
		printf("%s%-*s  paired %s  %s\n", indent, width, device->name, paired,
		       strstr(connected, line) ? "connected" : seen);
		count++;
	}
	return count;
}

int command_devices(const struct arguments *arguments, char **why)
{
	g_autoptr(GArray) devices = NULL;
	int error = pairing_devices(arguments->state, &devices, why);
	if (error)
		return error;
	if (!print_devices(devices, "", ""))
		log_line("no device is paired; 'stagefs-pump invite' makes an invitation");
	return 0;
}

char **device_folders(const char *state, uint64_t device)
{
	g_autoptr(GStrvBuilder) folders = g_strv_builder_new();
	g_autofree char *exports = g_build_filename(state, "exports", NULL);
	g_autoptr(GDir) listing = g_dir_open(exports, 0, NULL);
	for (const char *name; listing && (name = g_dir_read_name(listing));) {
		g_autofree char *export_state = g_build_filename(exports, name, NULL);
		g_autofree char *folder = device_folder_in(export_state, device);
		g_strv_builder_add(folders, folder);
	}
	return g_strv_builder_end(folders);
}

/* A pump deletes the order itself when it is told, or when it starts. This is so that no key lies about. */
static void delete_standing_orders(const char *state, const struct paired_device *device)
{
	g_auto(GStrv) folders = device_folders(state, pairing_device_id(device->key));
	for (char **folder = folders; *folder; folder++)
		order_store_delete(*folder);
}

int command_revoke(const struct arguments *arguments, char **why)
{
	struct paired_device device;
	g_autofree char *name = g_strstrip(g_strdup(arguments->argument));
	int error = pairing_revoke(arguments->state, name, clock_wall(), &device, why);
	if (error)
		return error;
	g_autofree char *reply = NULL;
	error = admin_socket_call(arguments->state, ADMIN_REVOKE, device.key, &reply);
	g_autofree char *host = error ? folder_current_other_host(arguments->state) : NULL;
	/* A device that is still connected can get more keys. The pump then clears them when it restarts. */
	bool is_disconnected = !host && (!error || error == -ECONNREFUSED);
	if (is_disconnected)
		delete_standing_orders(arguments->state, &device);
	g_autofree char *trouble = NULL;
	int clear_error = ticket_db_clear(arguments->state, is_disconnected ? device.revoked : 0, &trouble);
	if (host)
		return fail(
			why, error,
			"%s is revoked, but the pump runs on the host %s; repeat this command there to end "
			"that device's connection",
			device.name, host);
	if (error && error != -ECONNREFUSED)
		return fail(why, error,
			    "%s is revoked, but the running pump did not answer (%s); restart it to end that "
			    "device's connection",
			    device.name, g_strerror(-error));
	if (clear_error)
		return fail(why, clear_error,
			    "%s is revoked, but the pump still remembers its keys (%s); repeat this command",
			    device.name, trouble);
	return 0;
}

int command_metrics(const struct arguments *arguments, char **why)
{
	g_autofree char *reply = NULL;
	int error = admin_socket_call(arguments->state, ADMIN_METRICS, NULL, &reply);
	g_autofree char *host = error ? folder_current_other_host(arguments->state) : NULL;
	if (host)
		return fail(why, error, "the pump of the state folder %s runs on the host %s; ask there",
			    arguments->state, host);
	if (error == -ECONNREFUSED)
		return fail(why, error,
			    "no pump is running with the state folder %s; start one, or name its --state",
			    arguments->state);
	if (error)
		return fail(why, error, "the pump does not answer: %s", g_strerror(-error));
	fputs(reply, stdout);
	return 0;
}
