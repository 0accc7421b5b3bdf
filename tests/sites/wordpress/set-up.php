<?php
$database = new mysqli('localhost', 'root', '', '', 0, getenv('DB_SOCKET'));
$database->query('CREATE DATABASE site');

define('WP_INSTALLING', true);
function wp_new_blog_notification() {}
require __DIR__ . '/wp-load.php';
require ABSPATH . 'wp-admin/includes/upgrade.php';
wp_install('A site', 'alice', 'alice@site.test', false, '', 'password');
update_option('permalink_structure', '/%postname%/');
update_option('rewrite_rules', '');
update_option('show_avatars', 0);
update_option('moderation_notify', 0);

$posts = [
    ['post_title' => 'Story'],
    ['post_title' => 'Views'],
    ['post_title' => 'Consent'],
    ...array_map(fn ($number) => ['post_title' => "Tale $number"], range(0, 3)),
    ['post_title' => 'Café 日本'],
    ['post_title' => 'Locked', 'post_password' => 'sesame'],
    ['post_title' => 'Draft', 'post_status' => 'draft', 'import_id' => 99],
];
foreach ($posts as $post) {
    $words = "Words of {$post['post_title']}.";
    wp_insert_post($post + ['post_status' => 'publish', 'post_author' => 1, 'post_content' => $words]);
}
