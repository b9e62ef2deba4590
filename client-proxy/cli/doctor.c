/* `stagefs doctor`: prints one line for each check, with advice for each fault. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "client-proxy/cli/kernel.h"
#include "client-proxy/cli/status.h"
#include "client-proxy/cli/target.h"
#include "client-proxy/settings/host.h"
#include "common/base/log.h"

#define DISK_MIN (64.0 * MIB)

enum check_result { FINE, NOTE, FAULT };

/* Returns 1 for a fault, so that checks add up. */
G_GNUC_PRINTF(3, 4) static int report(enum check_result result, const char *subject, const char *format, ...)
{
	static const char *const words[] = {"ok", "note", "FAULT"};
	va_list arguments;
	va_start(arguments, format);
	g_autofree char *raw = g_strdup_vprintf(format, arguments);
	va_end(arguments);
	g_autofree char *text = printable(raw);
	printf("%-6s %-10s %s\n", words[result], subject, text);
	return result == FAULT;
}

static int check_fuse(void)
{
	g_autofree char *why = NULL;
	return kernel_check_fuse(&why) ? report(FAULT, "FUSE", "%s", why)
				       : report(FINE, "FUSE", "you can mount");
}

static int check_pump(json_t *status)
{
	if (status_says(status, "state", "disconnected"))
		return report(FAULT, "pump",
			      "%s. Check the network, and that stagefs-pump runs on the desktop",
			      status_text(status, "pump.trouble"));
	return report(FINE, "pump", "%s, %s away", status_text(status, "state"),
		      status_latency(status, "pump.latency_ms").text);
}

/*
 * The desktop's inotify limit is the one that matters. It shows here as folders that the pump cannot
 * watch.
 */
static int check_watches(json_t *status)
{
	double unwatched = status_number(status, "pump.unwatched_folders");
	if (unwatched > 0)
		return report(
			NOTE, "inotify",
			"the pump cannot watch %.0f of the folders, so changes there show late. Unless they "
			"are on "
			"a network file system, raise fs.inotify.max_user_watches on the desktop with sysctl",
			unwatched);
	return report(FINE, "inotify", "the pump watches every folder listed so far");
}

/* `end` is a key under "bbr" in the status. */
static void check_bbr(json_t *status, const char *end, const char *direction)
{
	json_t *has_bbr = json_object_get(status_get(status, "bbr"), end);
	if (json_is_true(has_bbr))
		report(FINE, "TCP", "the %s sends with BBR", end);
	else if (!json_is_false(has_bbr))
		report(NOTE, "TCP",
		       "stagefs on the %s is too old to ask for BBR. Upgrade it if %s are slow on a lossy "
		       "link",
		       end, direction);
	else
		report(NOTE, "TCP",
		       "the %s does not send with BBR, so %s are slow on a lossy link. As root there, run %s",
		       end, direction,
		       json_is_true(status_get(status, "pump.over_ssh"))
			       ? "'sysctl net.ipv4.tcp_congestion_control=bbr', since ssh takes the default"
			       : "'modprobe tcp_bbr'. The next connection uses it");
}

static int check_surrogate(json_t *surrogate)
{
	static const struct {
		const char *state, *cure;
		enum check_result result;
	} troubles[] = {
		{"connecting", "Run this again in a moment", NOTE},
		{"standby", "It is used again when reads from it would be quicker", NOTE},
		{"resting", "It is tried again by itself", NOTE},
		{"unreachable", "Check the address, and that stagefs-surrogate runs there", FAULT},
		{"refused", "Ask its operator; a token goes in 'stagefs surrogate add URL --token TOKEN'",
		 FAULT},
		{"dropped", "Remove it, or once it is mended run 'stagefs surrogate add URL' again", FAULT},
	};
	const char *url = status_text(surrogate, "url"), *reason = status_text(surrogate, "reason");
	if (status_get(surrogate, "endpoint") &&
	    (status_says(surrogate, "state", "unreachable") || status_says(surrogate, "state", "refused")))
		return report(FAULT, "surrogate",
			      "%s is %s: %s. 'stagefs surrogate add' with its flags tries it again, and "
			      "takes new keys",
			      url, status_text(surrogate, "state"), reason);
	for (size_t i = 0; i < G_N_ELEMENTS(troubles); i++)
		if (status_says(surrogate, "state", troubles[i].state))
			return report(json_is_true(status_get(surrogate, "discovered")) ? NOTE
											: troubles[i].result,
				      "surrogate", "%s is %s%s%s. %s", url, troubles[i].state,
				      *reason ? ": " : "", reason, troubles[i].cure);
	report(*reason ? NOTE : FINE, "surrogate", "%s answers this machine in %s%s%s", url,
	       status_latency(surrogate, "latency_ms").text, *reason ? ", but: " : "", reason);
	if (status_number(surrogate, "relayed") > 0)
		return report(
			NOTE, "surrogate",
			"the desktop does not reach %s, so this machine has relayed %s. Staging is faster "
			"with an "
			"address that the desktop can reach",
			url, status_size(surrogate, "relayed").text);
	if (status_number(surrogate, "used") > 0)
		return report(FINE, "surrogate", "%s holds %s, and this mount has relayed none of it", url,
			      status_size(surrogate, "used").text);
	return report(NOTE, "surrogate",
		      "the desktop has put nothing on %s yet. 'stagefs stage --wait' tries that", url);
}

static int check_disk(const struct mounted *mounted, json_t *status)
{
	if (mounted->guest_socket)
		return report(NOTE, "disk", "only root can look at %s", mounted->state);
	double room = host_disk_free(mounted->state);
	double wanted = status_number(status, "cache.limit") - status_number(status, "cache.bytes");
	if (!(room >= DISK_MIN))
		return report(FAULT, "disk",
			      "the disk of %s is nearly full, so writes may fail. Free some of it, or run "
			      "'stagefs evict'",
			      mounted->state);
	if (room < wanted)
		return report(NOTE, "disk", "%s has %s free, too little for a cache of %s. Lower cache.size",
			      mounted->state, format_size((uint64_t)room).text,
			      status_size(status, "cache.limit").text);
	return report(FINE, "disk", "%s has %s free", mounted->state, format_size((uint64_t)room).text);
}

static int check_changes(json_t *status)
{
	int faults = 0;
	json_t *refused = json_array_get(status_get(status, "refused"), 0);
	if (refused)
		faults += report(FAULT, "changes",
				 "the desktop refuses %s: %s. Put that right there, then run 'stagefs sync'; "
				 "or see 'stagefs unsent' and 'stagefs discard --help'",
				 status_text(refused, "path"), status_text(refused, "reason"));
	if (status_number(status, "conflicts") > 0)
		report(NOTE, "changes", "some files were changed on both sides. See 'stagefs conflicts'");
	return faults;
}

static int check_settings(json_t *status)
{
	size_t i;
	json_t *note;
	json_array_foreach(status_get(status, "settings.notes"), i, note)
		report(NOTE, "settings", "%s", json_string_value(note));
	if (*status_text(status, "settings.mistake"))
		return report(FAULT, "settings", "%s. The old settings stay until that is corrected",
			      status_text(status, "settings.mistake"));
	return report(FINE, "settings", "%s", status_text(status, "settings.file"));
}

static int check_mount(const struct mounted *mounted)
{
	g_autofree char *why = NULL;
	json_auto_t *status = caller_status(mounted, &why);
	if (!status)
		return report(FAULT, "mount", "%s", why);
	report(FINE, "mount", "%s answers", mounted->mountpoint);
	int faults = check_pump(status);
	if (!faults) {
		check_watches(status);
		check_bbr(status, "desktop", "reads");
		check_bbr(status, "laptop", "writes");
	}
	size_t i;
	json_t *surrogate;
	json_array_foreach(status_get(status, "surrogates"), i, surrogate)
		faults += check_surrogate(surrogate);
	if (!i)
		report(NOTE, "surrogate",
		       "there is none, so every miss goes to the desktop. See 'stagefs surrogate add'");
	faults += check_disk(mounted, status);
	faults += check_changes(status);
	return faults + check_settings(status);
}

static int check_stranded(const struct mounted *mounted)
{
	json_auto_t *stranded = target_stranded(mounted);
	int faults = 0;
	size_t i;
	json_t *work;
	json_array_foreach(stranded, i, work)
		faults += report(status_says(work, "same_export", "no") ? NOTE : FAULT, "stranded", "%s",
				 status_text(work, "message"));
	return faults;
}

int run_doctor(const struct invocation *invocation)
{
	auto_target target = {0};
	g_autofree char *why = NULL;
	int faults = check_fuse();
	int error = target_choose(mounts_read(), invocation->mountpoint, &target, &why);
	faults += error ? report(error == -ENODEV ? NOTE : FAULT, "mount", "%s", why)
			: check_mount(target.mounted);
	faults += check_stranded(error ? NULL : target.mounted);
	return faults ? EXIT_FAILURE : EXIT_SUCCESS;
}
