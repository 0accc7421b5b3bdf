<?php
// edit.php SLUG TEXT, with the hooks that an edit in the browser runs.
require __DIR__ . '/wp-load.php';
wp_update_post(['ID' => get_page_by_path($argv[1], OBJECT, 'post')->ID, 'post_content' => $argv[2]]);
