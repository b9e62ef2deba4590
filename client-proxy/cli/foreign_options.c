#include "client-proxy/cli/foreign_options.h"

#include <glib.h>
#include <string.h>

/* The lists are words between spaces. A word with no "=" stands for the key with any value. */
static const char *const MOOT[] = {
	/* mount(8). mount.fuse3 adds "dev" and "suid" by itself, but remote files never get either. */
	"rw defaults auto noauto nofail _netdev user users nouser owner group comment dev nodev suid nosuid "
	"exec async atime relatime norelatime strictatime nostrictatime diratime nodiratime lazytime "
	"nolazytime",
	/* The mount always reconnects, opens more connections when they help, and can start offline. */
	"reconnect delay_connect max_conns no_check_root ssh_protocol=2",
	/* The pump reports each change, so no cache needs a time limit, or turning off. */
	"cache=yes cache=no cache_timeout cache_stat_timeout cache_dir_timeout cache_link_timeout "
	"cache_max_size cache_clean_interval cache_min_clean_interval dir_cache dcache_timeout "
	"dcache_stat_timeout dcache_dir_timeout dcache_link_timeout dcache_max_size dcache_clean_interval "
	"dcache_min_clean_interval kernel_cache auto_cache noauto_cache direct_io entry_timeout "
	"negative_timeout attr_timeout ac_attr_timeout sync_readdir writeback_cache unreliable_append",
	/* Every file appears to be the user's. */
	"idmap nomap default_permissions",
	/* The limits of SFTP, and the tuning of libfuse. */
	"workaround noforget remember use_ino readdir_ino hard_remove intr no_rofd_flush nonempty big_writes "
	"large_read max_read max_write max_readahead async_read sync_read atomic_o_trunc splice_read "
	"splice_write splice_move clone_fd max_threads max_idle_threads norellinks subtype=stagefs",
};

static const struct {
	const char *words, *reason;
} REFUSED[] = {
	{"uidfile gidfile",
	 "every file appears to have one owner; use idmap=user, or choose the owner with uid= and gid="},
	{"ssh_protocol", "ssh has only protocol 2; leave the option out"},
	{"sftp_server", "stagefs does not use SFTP; name the far program with pump_command=, such as "
			"pump_command='sudo stagefs-pump'"},
	{"directport vsock",
	 "to do without ssh, run 'stagefs-pump serve' there, and mount the invitation that "
	 "'stagefs-pump invite' prints"},
	{"passive slave", "the mount must be able to reconnect; forward a port with 'ssh -R', and mount "
			  "through it with -p"},
	{"modules subdir",
	 "there are no FUSE modules; name the subfolder in the source, as HOST:FOLDER/SUBFOLDER"},
	{"rellinks", "use transform_symlinks"},
	{"from_code to_code", "names are passed on as bytes; convert them on the desktop with convmv"},
	{"subtype", "commands find the mount by its type; use fsname= to change what df shows"},
	{"blkdev blksize fd rootmode user_id group_id",
	 "it is for FUSE's own use; choose the owner and the modes with uid=, gid= and umask="},
};

/* Without "User": in lower case that is mount(8)'s. */
static const char FOR_SSH[] =
	"AddKeysToAgent AddressFamily BatchMode BindAddress BindInterface CanonicalDomains "
	"CanonicalizeFallbackLocal CanonicalizeHostname CanonicalizeMaxDots CASignatureAlgorithms "
	"CertificateFile ChallengeResponseAuthentication CheckHostIP Cipher Ciphers Compression "
	"CompressionLevel ConnectionAttempts ConnectTimeout ControlMaster ControlPath ControlPersist "
	"FingerprintHash ForwardAgent GlobalKnownHostsFile GSSAPIAuthentication GSSAPIDelegateCredentials "
	"HashKnownHosts HostbasedAcceptedAlgorithms HostbasedAuthentication HostbasedKeyTypes "
	"HostKeyAlgorithms HostKeyAlias Hostname IdentitiesOnly IdentityAgent IdentityFile IPQoS "
	"KbdInteractiveAuthentication KbdInteractiveDevices KexAlgorithms KnownHostsCommand LocalCommand "
	"LogLevel MACs NoHostAuthenticationForLocalhost NumberOfPasswordPrompts PasswordAuthentication "
	"PermitLocalCommand PKCS11Provider PreferredAuthentications ProxyCommand ProxyJump ProxyUseFdpass "
	"PubkeyAcceptedAlgorithms PubkeyAcceptedKeyTypes PubkeyAuthentication RekeyLimit RevokedHostKeys "
	"RhostsRSAAuthentication SecurityKeyProvider SendEnv ServerAliveCountMax ServerAliveInterval SetEnv "
	"SmartcardDevice StrictHostKeyChecking TCPKeepAlive UpdateHostKeys UsePrivilegedPort "
	"UserKnownHostsFile VerifyHostKeyDNS VisualHostKey";

/* Version 0.1.0 took any other word for more of a list, so none may be added. */
static const char LIST_ENDERS[] =
	"ro rw allow_other allow_root noexec noatime auto_unmount defaults auto noauto nofail _netdev user "
	"users nouser owner group comment dev nodev suid nosuid exec async atime relatime nodiratime "
	"lazytime default_permissions nonempty reconnect delay_connect idmap";

static bool is_among(const char *words, const char *option)
{
	g_autofree char *key = g_strndup(option, strcspn(option, "="));
	g_auto(GStrv) list = g_strsplit(words, " ", -1);
	for (char **word = list; *word; word++)
		if (!g_ascii_strcasecmp(*word, strchr(*word, '=') ? option : key))
			return true;
	return false;
}

bool option_is_moot(const char *option)
{
	if (g_str_has_prefix(option, "User="))
		return false;
	for (size_t i = 0; i < G_N_ELEMENTS(MOOT); i++)
		if (is_among(MOOT[i], option))
			return true;
	return !g_ascii_strncasecmp(option, "x-", 2);
}

const char *option_refusal(const char *option)
{
	for (size_t i = 0; i < G_N_ELEMENTS(REFUSED); i++)
		if (is_among(REFUSED[i].words, option))
			return REFUSED[i].reason;
	return NULL;
}

bool option_is_for_ssh(const char *option)
{
	return is_among(FOR_SSH, option);
}

bool option_ends_list(const char *option)
{
	g_auto(GStrv) words = g_strsplit(LIST_ENDERS, " ", -1);
	return strchr(option, '=') || g_strv_contains((const char *const *)words, option) ||
	       !g_ascii_strncasecmp(option, "x-", 2);
}
