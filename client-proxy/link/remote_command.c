#include "client-proxy/link/remote_command.h"

#include <string.h>

#include "common/proto/protocol.h"

/*
 * The scripts are for any POSIX sh. Each is one line, as csh, which may be the login shell, takes no line
 * break inside quotes.
 */
/* clang-format off */
#define SAY "echo; say() { printf '%s\\n' \"" REMOTE_PREFIX "$*\"; }; "

#define TELL_PATHS(folder) \
	"( [ . -ef \"$HOME\" ] && cd \"$HOME\"; " \
	"cd \"" folder "\" && say \"path $PWD/.\" && say \"path $(pwd -P)/.\" ) 2>/dev/null; "

/* Its arguments are our FEATURE_ flags, pump_dir, the exported folder, and the pump's arguments. */
static const char FIND_PUMP[] =
	SAY TELL_PATHS("$3")
	"features=$1 base=${2:-${XDG_CACHE_HOME:-$HOME/.cache}}/stagefs-pump-copies old=; shift 3; "
	"for pump in \"$HOME/.local/bin/stagefs-pump\" \"$(command -v stagefs-pump)\"; do "
		"\"$pump\" --supports $features </dev/null >/dev/null 2>&1; "
		"case $? in 0) say follows; exec \"$pump\" \"$@\";; 1|2) old=${old:-$pump};; esac; "
	"done; "

	"fail() { say \"failed $*\"; exit 1; }; "
	"works() { \"$1/ld.so\" --library-path '$ORIGIN' \"$1/stagefs-pump\" --supports $features </dev/null 2>&1; }; "

	/* A copy is made in a folder of its own, and renamed once it has run. Of two at once, one is dropped. */
	"receive() { "
		"for tool in head tail gzip; do command -v $tool >/dev/null || fail tool $tool; done; "
		"for left in \"$base\"/new-*; do kill -0 \"${left##*-}\" 2>/dev/null || rm -rf \"$left\"; done; "
		"new=$base/new-$$; trap 'rm -rf \"$new\"' EXIT; trap 'exit 1' HUP PIPE TERM; "
		"mkdir -p \"$new/$name\" && echo : >\"$new/test\" && chmod +x \"$new/test\" || fail write; "
		"\"$new/test\" || fail noexec; "
		"say send; read -r size files && [ -n \"$size\" ] || exit 1; "
		"head -c $size | { gzip -dc >\"$new/all\" || { cat >/dev/null; false; }; } || fail write; "
		"set -- $files; "
		"while [ $# -gt 0 ]; do "
			"tail -c +$(($1 + 1)) \"$new/all\" | head -c $2 >\"$new/$name/$3\" || fail write; shift 3; "
		"done; "
		"chmod +x \"$new/$name\"/*; sync \"$new/$name\"/* 2>/dev/null; "
		"said=$(works \"$new/$name\") || fail run $said; "
		"mv \"$new/$name\" \"$base/\" 2>/dev/null || [ -d \"$base/$name\" ] || fail write; "
	"}; "

	/* Another laptop may need another copy, so those are kept until they have been unused for a month. */
	"clear_old() { "
		"for left in \"$base/${name%-*}\"-*; do [ \"$left\" = \"$base/$name\" ] || rm -rf \"$left\"; done; "
		"find \"$base/\" -maxdepth 1 -name 'pump-*' -mtime +30 -exec rm -rf {} +; "
	"}; "

	"provide() ( "
		"umask 077; mkdir -p \"$base\" && [ -O \"$base\" ] || fail write; "
		"if [ -d \"$base/$name\" ]; then "
			"works \"$base/$name\" >/dev/null && { touch \"$base/$name\"; exit 0; }; "
			"rm -rf \"$base/$name\"; "
		"fi; "
		"receive; clear_old 2>/dev/null; exit 0; "
	"); "

	"say \"cache $base\"; [ -n \"$old\" ] && has=old || has=none; say \"wanted $has $(uname -sm)\"; "
	"if read -r name && [ -n \"$name\" ] && provide; then "
		"say follows; exec \"$base/$name/ld.so\" --library-path '$ORIGIN' \"$base/$name/stagefs-pump\" \"$@\"; "
	"fi; "
	"[ -n \"$old\" ] || exit 127; say follows; exec \"$old\" \"$@\"";
/* clang-format on */

/* Inside single quotes fish still reads backslashes and csh still reads "!", so those go outside. */
static void add_word(GString *command, const char *word)
{
	g_string_append(command, " '");
	for (; *word; word++) {
		if (strchr("'\\!", *word))
			g_string_append_printf(command, "'\\%c'", *word);
		else
			g_string_append_c(command, *word);
	}
	g_string_append_c(command, '\'');
}

/* ssh starts in the home folder, so "~/" can go. */
static const char *without_tilde(const char *path)
{
	return !path ? "" : !strcmp(path, "~") ? "." : g_str_has_prefix(path, "~/") ? path + 2 : path;
}

char *remote_command(const struct ssh_choices *choices, const char *folder)
{
	g_autofree char *path = g_strconcat(*folder == '/' ? "" : "./", folder, NULL);
	GString *command = g_string_new(NULL);
	if (!choices->pump_command) {
		g_string_append(command, "exec sh -c");
		add_word(command, FIND_PUMP);
		g_string_append_printf(command, " sh %" G_GUINT64_FORMAT, (uint64_t)FEATURES_KNOWN);
		add_word(command, without_tilde(choices->pump_dir));
		add_word(command, path);
	} else {
		if (choices->needs_paths) {
			g_string_append(command, "sh -c");
			add_word(command, SAY TELL_PATHS("$0"));
			add_word(command, path);
			g_string_append(command, "; ");
		}
		g_string_append_printf(command, "echo " REMOTE_PREFIX "follows; %s", choices->pump_command);
	}
	g_string_append(command, " stdio");
	for (char **pattern = choices->exclude; pattern && *pattern; pattern++) {
		g_string_append(command, " --exclude");
		add_word(command, *pattern);
	}
	add_word(command, path);
	return g_string_free(command, FALSE);
}
