<?xml version="1.0" encoding="UTF-8"?>
<!-- Publishes a price a minute to Switzerland, and answers a challenge if there is one. -->
<scenario name="publisher">
  <send retrans="500"><![CDATA[
      PUBLISH sip:directory@[remote_ip] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:sales@[provider]>;tag=[pid]
      To: <sip:directory@[remote_ip]>
      Call-ID: [call_id]
      CSeq: 1 PUBLISH
      Event: service-discovery
      Content-Type: application/xml
      Content-Length: [len]

      <rdd provider="[provider]" route="[route]"><service destinations="41*"><tariff-function>
      <SERVICE id="v"/><VALUE id="v" startup="[startup]" price="[price]" per="60"/><ASSOCIATION value="v"/>
      </tariff-function></service></rdd>
  ]]></send>
  <recv response="200" optional="true" next="done"/>
  <recv response="401" auth="true"/>
  <send retrans="500"><![CDATA[
      PUBLISH sip:directory@[remote_ip] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:sales@[provider]>;tag=[pid]
      To: <sip:directory@[remote_ip]>
      Call-ID: [call_id]
      CSeq: 2 PUBLISH
      [authentication]
      Event: service-discovery
      Content-Type: application/xml
      Content-Length: [len]

      <rdd provider="[provider]" route="[route]"><service destinations="41*"><tariff-function>
      <SERVICE id="v"/><VALUE id="v" startup="[startup]" price="[price]" per="60"/><ASSOCIATION value="v"/>
      </tariff-function></service></rdd>
  ]]></send>
  <recv response="200"/>
  <label id="done"/>
  <nop/>
</scenario>
