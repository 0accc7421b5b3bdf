// Appended to the LocalSettings.php that the installer writes.
$wgUseCdn = true;
$wgCdnServers = [ getenv( 'PROXY' ) ];
$wgCdnServersNoPurge = [ '127.0.0.1' ];

// Nothing leaves this machine.
$wgPingback = false;
$wgUseInstantCommons = false;
$wgEnableEmail = false;

// Debian's own folder may not be ours to write.
$wgCacheDirectory = __DIR__ . '/cache';
header( 'X-Render: ' . uniqid( '', true ) );
