#include "client-proxy/cli/commands.h"

#include <string.h>

#define FLAGS(...) .flags = ((const struct option_spec[]){__VA_ARGS__, {0}})
#define FLAG(word, argument, text) .name = (word), .value = (argument), .help = (text)
#define COMMAND(words, synopsis, text, use) \
	.name = (words), .operands = (synopsis), .summary = (text), .example = (use)

/* clang-format off */
const struct cli_command COMMANDS[] = {
	{COMMAND("mount", "SOURCE MOUNTPOINT", "mount [USER@]HOST:FOLDER over ssh, or a pump's invitation",
		 "mount --surrogate http://pi.local:7421 me@desktop:work ~/work"), .run = run_mount,
	 FLAGS({FLAG("state", "DIR", "where the cache, settings and unsent changes are kept")},
	       {FLAG("cache", "SIZE", "the cache's limit, as -o cache.size=SIZE")},
	       {FLAG("surrogate", "URL", "a surrogate to use; may be repeated")},
	       {FLAG("exclude", "PATTERN", "over ssh: leave these paths out; may be repeated")},
	       {FLAG("foreground", NULL, "stay, and log to standard error"), .letter = 'f'},
	       {FLAG("options", "OPTION,...", "mount options, ssh options and KEY=VALUE settings"),
		.letter = 'o'},
	       {FLAG("port", "PORT", "the ssh port"), .letter = 'p'},
	       {FLAG("ssh-config", "FILE", "ssh's configuration file"), .letter = 'F'},
	       {FLAG("compress", NULL, "have ssh compress"), .letter = 'C'},
	       {FLAG("verbose", NULL, "log what ssh says"), .letter = 'v'},
	       {FLAG("debug", NULL, "as -f and -v, with more detail"), .letter = 'd'},
	       {FLAG("single-threaded", NULL, NULL), .letter = 's'},
	       {FLAG("ssh1", NULL, NULL), .letter = '1'})},
	{COMMAND("unmount", "MOUNTPOINT", "send what can be sent, say what is left, and unmount",
		 "unmount ~/work"), .run = run_unmount},
	{COMMAND("mounts", "", "list your mounts, running or not, with their unsent work", "mounts"),
	 .run = run_mounts,
	 FLAGS({FLAG("json", NULL, "print one JSON object")})},
	{COMMAND("remount", "MOUNTPOINT [NEW_MOUNTPOINT]",
		 "mount again what was last mounted there, or with that state folder", "remount ~/work"),
	 .run = run_remount,
	 FLAGS({FLAG("foreground", NULL, "stay, and log to standard error"), .letter = 'f'},
	       {FLAG("options", "OPTION,...", "options to add to those of the last time"), .letter = 'o'})},
	{COMMAND("forget", "MOUNTPOINT", "delete the cache, settings and key of a mount that has ended",
		 "forget ~/old-work"), .run = run_forget,
	 FLAGS({FLAG("discard-unsent", NULL, "even if that loses unsent changes")})},
	{COMMAND("status", "", "show the links, the cache, staging and unsent changes", "status --watch"),
	 .run = run_status,
	 FLAGS({FLAG("json", NULL, "print one JSON object")},
	       {FLAG("watch", NULL, "show it again every second")})},
	{COMMAND("role add", "NAME [PATH...]", "make a role, or add files and folders to it",
		 "role add thesis --priority 500 papers/thesis"),
	 FLAGS({FLAG("priority", "N", "1 to 1000; higher is staged first (default 100)")})},
	{COMMAND("role on", "NAME", "stage a role's files", "role on thesis")},
	{COMMAND("role off", "NAME", "stop staging a role's files", "role off photos")},
	{COMMAND("role remove", "NAME [PATH...]", "take paths out of a role, or remove the role",
		 "role remove thesis papers/thesis/old")},
	{COMMAND("role list", "", "list the roles and their paths", "role list")},
	{COMMAND("role import", "NAME FILE", "add the paths listed in a file (- for standard input)",
		 "role import thesis ~/thesis-files.txt")},
	{COMMAND("stage", "", "plan and stage now", "stage --wait --to http://hotel.example:7421"),
	 FLAGS({FLAG("wait", NULL, "return when the plan is staged or the quota is full")},
	       {FLAG("to", "URL", "stage on this surrogate, however far away it still is")})},
	{COMMAND("surrogate add", "URL", "use a surrogate, or a bucket: s3://BUCKET[/PREFIX]",
		 "surrogate add http://pi.local:7421"), .run = run_surrogate_add,
	 FLAGS({FLAG("token", "TOKEN", "the access token, if its operator requires one")},
	       {FLAG("endpoint", "URL", "the bucket's server, if it is not Amazon's")},
	       {FLAG("region", "NAME", "the bucket's region")},
	       {FLAG("profile", "NAME", "the AWS profile that has the bucket's keys")},
	       {FLAG("quota", "SIZE", "the most to store in the bucket; 10G by default")})},
	{COMMAND("surrogate remove", "URL", "stop using a surrogate, and free what it holds",
		 "surrogate remove http://pi.local:7421")},
	{COMMAND("surrogate list", "", "list the surrogates", "surrogate list")},
	{COMMAND("where", "PATH...", "say whether files are cached, staged, on the desktop, or unsent",
		 "where notes.txt")},
	{COMMAND("evict", "[PATH...]", "drop clean file data from the laptop", "evict videos")},
	{COMMAND("pin", "PATH...", "keep files and folders on the laptop, and current", "pin slides"),
	 FLAGS({FLAG("no-wait", NULL, "return at once, and fetch the files in the background")})},
	{COMMAND("unpin", "PATH...", "let pinned files leave the cache again", "unpin slides")},
	{COMMAND("sync", "", "return when the desktop has every change so far", "sync ~/work"),
	 .run = run_sync},
	{COMMAND("unsent", "", "list the unsent and refused changes, by file", "unsent --json"),
	 FLAGS({FLAG("json", NULL, "print one JSON object")})},
	{COMMAND("discard", "PATH", "save a file's unsent data elsewhere, and drop its unsent changes",
		 "discard report.odt --save-to ~/report.odt"), .run = run_discard,
	 FLAGS({FLAG("save-to", "PLACE", "a new path, or a folder, outside the mount; needed if there is data")},
	       {FLAG("recursive", NULL, "also drop the changes to all that is in a folder")})},
	{COMMAND("conflicts", "", "list the files that were changed on both sides", "conflicts")},
	{COMMAND("conflicts resolve", "[PATH]", "settle a conflict", "conflicts resolve notes.txt --keep laptop"),
	 FLAGS({FLAG("keep", "laptop|desktop|both", "whose version to keep"), .required = true},
	       {FLAG("all", NULL, "settle every conflict, or every one in the folder PATH")})},
	{COMMAND("offline", "", "stop using the link to the desktop", "offline")},
	{COMMAND("online", "", "use the link to the desktop again", "online")},
	{COMMAND("config list", "", "list the settings, and where each value comes from", "config list")},
	{COMMAND("config get", "KEY", "print a setting", "config get cache.size")},
	{COMMAND("config set", "KEY VALUE", "change a setting, now and for later mounts",
		 "config set cache.size 4G")},
	{COMMAND("config reset", "KEY", "put a setting back to its default", "config reset cache.size")},
	{COMMAND("config reload", "", "read the settings file now, and report any mistake", "config reload")},
	{COMMAND("trace", "", "print a CSV row for each open, until interrupted", "trace > opens.csv")},
	{COMMAND("metrics", "", "print the status in Prometheus' text format", "metrics > stagefs.prom"),
	 .run = run_metrics},
	{COMMAND("doctor", "", "check FUSE, the links and the disk, and say what to do", "doctor"),
	 .run = run_doctor},
	{COMMAND("ui", "", "serve a page on this machine to watch and steer the mount", "ui --port 7422"),
	 .run = run_ui,
	 FLAGS({FLAG("port", "PORT", "the port on 127.0.0.1 (default: any free one)")})},
	{0},
};
/* clang-format on */

const char *invocation_flag(const struct invocation *invocation, const char *name)
{
	const char *value = NULL;
	for (guint i = 0; i < invocation->flags->len; i += 2)
		if (!strcmp(invocation->flags->pdata[i], name))
			value = invocation->flags->pdata[i + 1];
	return value;
}

char *command_operand(const struct cli_command *command, unsigned index)
{
	g_auto(GStrv) words = g_strsplit(command->operands, " ", -1);
	unsigned count = g_strv_length(words);
	if (index >= count && !strstr(command->operands, "..."))
		return NULL;
	return g_strstrip(g_strdelimit(g_strdup(words[MIN(index, count - 1)]), "[.]", ' '));
}

bool command_is_under(const struct cli_command *command, const char *words)
{
	size_t length = strlen(words);
	return !length || (!strncmp(command->name, words, length) && strchr(" ", command->name[length]));
}
